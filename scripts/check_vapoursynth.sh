#!/usr/bin/env bash
# Test the filter against the real VapourSynth and vspipe. Those need Python 3.12, so beside an older one this makes
# .vapoursynth/ with micromamba.
# Usage: check_vapoursynth.sh PYTHON   (an interpreter that has vdenoise installed from this clone)
set -euo pipefail
python=$1
if ! "$python" -c "import vapoursynth" 2>/dev/null; then
    home=$PWD/.vapoursynth
    python=$home/bin/python
    if [ ! -e "$home/ready" ]; then
        rm -rf "$home"
        micromamba create --quiet --yes --no-pyc --prefix "$home" -c conda-forge python=3.12 pip "pytorch=2.13=cpu*"
        # The kernels that `make env` built in the clone serve every Python.
        VDENOISE_WHEEL=pure "$python" -m pip install --quiet --no-compile --constraint constraints.txt \
            --editable ".[vapoursynth]" pytest hypothesis
        # `vapoursynth config` cannot find the library of conda's Python, which vspipe needs.
        mkdir -p "$home/config/vapoursynth"
        printf '"%s" = ["%s","%s","%s"]\n' "$("$python" -c "import vapoursynth; print(vapoursynth.get_vsscript())")" \
            "$python" "$home/lib/libpython3.12.so" "$(stat -Lc %Y "$python")" >"$home/config/vapoursynth/vapoursynth.toml"
        touch "$home/ready"
    fi
    export XDG_CONFIG_HOME=$home/config LD_LIBRARY_PATH=$home/lib
fi
"$python" -c "import vapoursynth"
"$python" -m pytest --quiet -p no:cacheprovider tests/test_vapoursynth.py
