PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: env demo test benchmarks options lint wheels windows-check vapoursynth-check platforms-check wheel-check lowest-check kernel-check avx2-check gpu-check

env: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt $(wildcard vdenoise/native/*.[ch])
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: env
	$(BIN)/vdenoise demo

# Many tests start the command, which would compile itself each time where Python may not keep bytecode.
test: env
	$(BIN)/python -m compileall -q vdenoise
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal --quiet -rs

# CLIPS is a folder of clean sequences.
benchmarks: env
	for name in quality repairs claims raw grain tape; do $(BIN)/python -m benchmarks.$$name $(CLIPS) || exit; done
	$(BIN)/python -m benchmarks.speed $(CLIPS) presets methods repairs
	$(BIN)/python -m benchmarks.ablations $(CLIPS) parts
	$(BIN)/python -m benchmarks.adapting $(CLIPS) unseen sigma
	$(BIN)/vdenoise bench --speed 1080p

options: env
	$(BIN)/python -m scripts.options_reference

lint: env
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

wheels: env
	for wheel in linux windows pure; do VDENOISE_WHEEL=$$wheel $(BIN)/python -m build --wheel . || exit; done

windows-check: env
	scripts/check_windows.sh $(BIN)/python

vapoursynth-check: env
	scripts/check_vapoursynth.sh $(BIN)/python

platforms-check: env
	scripts/check_platforms.sh $(BIN)/python

wheel-check: env
	scripts/check_wheel.sh $(BIN)/python

lowest-check: env
	scripts/check_lowest.sh $(BIN)/python

kernel-check: env
	scripts/check_kernels.sh $(BIN)/python

avx2-check: env
	ONEDNN_MAX_CPU_ISA=AVX2 ATEN_CPU_CAPABILITY=avx2 VDENOISE_CPU=avx2 OMP_NUM_THREADS=1 \
		$(BIN)/pytest --numprocesses 2 --quiet -k "integers or in_int8" tests/models tests/released

# It uses the torch that is there, since `make env` would download one, perhaps without support for the card.
gpu-check:
	$(if $(wildcard $(BIN)/python),$(BIN)/python,$(PYTHON)) -m benchmarks.gpu_check
