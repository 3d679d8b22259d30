#!/usr/bin/env bash
# Run the main jobs with every dependency, torch aside, at the lowest version that pyproject.toml allows.
# Usage: check_lowest.sh PYTHON   (an interpreter that has vdenoise installed)
set -euo pipefail
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"$python" - >"$scratch/lowest.txt" <<'PY'
import tomllib

with open("pyproject.toml", "rb") as file:
    for requirement in tomllib.load(file)["project"]["dependencies"]:
        if not requirement.startswith("torch") and ";" not in requirement:
            print(requirement.split(",")[0].replace(">=", "=="))
PY
"$python" -m pip install --quiet --no-compile --no-warn-conflicts --target "$scratch/site" -r "$scratch/lowest.txt"
cd "$scratch"
export PYTHONPATH=$scratch/site
"$python" - <<'PY'
from importlib.metadata import version
from pathlib import Path

import cv2
import numpy as np
import tifffile
from packaging.version import Version

from vdenoise.cli.app import invoke
from vdenoise.media.raw.dng import encode_dng
from vdenoise.media.raw.reader import Sensor

for name, wanted in (line.split("==") for line in Path("lowest.txt").read_text().split()):
    assert Version(version(name)) == Version(wanted), f"{name} is {version(name)}, not {wanted}"

noise = np.random.default_rng(0).normal(120, 8, (3, 64, 64))
cv2.imwrite("in.png", noise[0].astype("u1"))
cv2.imwrite("in.jpg", noise.transpose(1, 2, 0).astype("u1"))
tifffile.imwrite("in.tif", noise.astype("u2"), imagej=True, metadata={"axes": "TYX"})
Path("in.dng").write_bytes(encode_dng((noise[0] * 100).astype("u2"), Sensor("RGGB")))
lines = [
    "--help",
    "run --help",
    "demo --frames 3",
    "run vdenoise-demo/noisy.mp4 out.mkv --preset fast --codec ffv1",
    "analyze vdenoise-demo/noisy.mp4",
    "models",
    *(f"run in.{suffix} out.{suffix}" for suffix in ("png", "jpg", "tif", "dng")),
]
for line in lines:
    assert invoke(line.split()) == 0, line
PY
