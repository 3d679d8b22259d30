#!/usr/bin/env bash
# Install vdenoise from a wheel and from a git URL, and run the main job from another folder with each copy.
# Usage: check_wheel.sh PYTHON   (an interpreter that has the dependencies and `build`)
set -euo pipefail
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

VDENOISE_WHEEL=pure "$python" -m build --wheel --outdir "$scratch/pure" . >/dev/null
ls "$scratch"/pure/*-none-any.whl >/dev/null
# As on a machine without a compiler, where the build must fetch one.
CC=false "$python" -m build --wheel --outdir "$scratch" . >/dev/null
"$python" -m pip install --quiet --no-deps --target "$scratch/site" "$scratch"/*.whl
# A repository of its own holds the files as they are now, committed or not.
git init --quiet --bare "$scratch/repository"
snapshot=(git --git-dir "$scratch/repository" --work-tree . -c user.name=check -c user.email=check@localhost)
"${snapshot[@]}" add --all
"${snapshot[@]}" commit --quiet --message snapshot
"$python" -m pip install --quiet --no-deps --target "$scratch/from-git" "git+file://$scratch/repository"
cd "$scratch"
export PYTHONPATH=$scratch/site
"$python" - <<'PY'
import os
from vdenoise.native.library import are_missing
from vdenoise.training.recipe import read_recipe
from vdenoise.weights.manifest import manifest

bundled = [entry.bundled_path for named in manifest().values() for entry in named.values() if entry.source == "bundled"]
assert all(path.is_file() and path.is_relative_to(os.environ["PYTHONPATH"]) for path in bundled), bundled
read_recipe("swift")
assert not are_missing()
PY
site/bin/vdenoise demo --frames 4 --quiet >/dev/null
site/bin/vdenoise run vdenoise-demo/noisy.mp4 out.mp4 --model stbn
site/bin/vdenoise preview vdenoise-demo/noisy.mp4 --weights fast --at 0 --no-open
PYTHONPATH=$scratch/from-git from-git/bin/vdenoise run vdenoise-demo/noisy.mp4 from-git.mp4
