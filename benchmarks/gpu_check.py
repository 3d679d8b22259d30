"""Check a GPU in five minutes at most, with nothing downloaded, and write one report.

Usage: python -m benchmarks.gpu_check [--device DEVICE] [--report FILE]
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import cv2

import vdenoise
from vdenoise.data.demo_scene import demo_scene
from vdenoise.media.picture import to_uint8

SECONDS = 280
"""Each step has its own limit, so that a slow one cannot keep the others from running."""
STEPS = {
    "every model against the CPU": ("doctor", 70),
    "training": ("train --data photos --steps 12 --set pool=12 --set validation_clips=2 -o trained.safetensors", 60),
    "1080p": ("bench --speed 1080p --frames 120", 70),
    "4K": ("bench --speed 4k --frames 24", 80),
}


def run_step(line: str, device: str, folder: Path, seconds: float) -> dict[str, Any]:
    command = [sys.executable, "-m", "vdenoise", *line.split(), "--device", device, "--json", "--quiet"]
    began, step = time.monotonic(), {"command": f"vdenoise {line}"}
    # The checkout need not be installed.
    paths = filter(None, [str(Path(vdenoise.__file__).parents[1]), os.environ.get("PYTHONPATH")])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    try:
        done = subprocess.run(
            command, cwd=folder, env=environment, capture_output=True, text=True, timeout=seconds, check=False
        )
    except subprocess.TimeoutExpired:
        return step | {"ok": False, "messages": [f"it did not finish within {seconds:.0f} seconds."]}
    return step | {
        "ok": done.returncode == 0,
        "seconds": round(time.monotonic() - began, 1),
        "messages": done.stderr.splitlines()[-20:],
        "result": json.loads(done.stdout) if done.stdout.startswith("{") else None,
    }


def check(device: str) -> dict[str, dict[str, Any]]:
    report, deadline = {}, time.monotonic() + SECONDS
    with tempfile.TemporaryDirectory() as scratch:
        (photos := Path(scratch, "photos")).mkdir()
        for seed in range(4):
            cv2.imwrite(str(photos / f"{seed}.png"), to_uint8(demo_scene(1, (320, 480), seed)[0]))
        for index, (name, (line, _)) in enumerate(STEPS.items()):
            # Time that the steps before it did not need is passed on.
            for_later = sum(seconds for _, seconds in list(STEPS.values())[index + 1 :])
            report[name] = run_step(line, device, Path(scratch), deadline - time.monotonic() - for_later)
            print(f"{name}: {'ok' if report[name]['ok'] else 'FAILED'}", *report[name]["messages"][-2:], flush=True)
    return report


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="auto")
    parser.add_argument("--report", type=Path, default=Path("gpu-check.json"))
    given = parser.parse_args(arguments)
    from vdenoise.backends.device import Device

    if given.device == "auto" and Device.choose(notify=print).where.type == "cpu":
        print("There is no GPU that torch can use. To check the CPU, pass --device cpu.")
        return 1
    report = check(given.device)
    given.report.write_text(json.dumps(report, indent=2) + "\n")
    print(f"The report is {given.report}.")
    return 0 if all(step["ok"] for step in report.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
