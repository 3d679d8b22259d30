"""What the measurements share: their command line, clean clips, and runs of the real command."""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from vdenoise.adapt.offline import Plan, adapt
from vdenoise.backends.device import Device
from vdenoise.data.collection import find_clip_pairs
from vdenoise.jobs.loading import load_model, make_pipeline
from vdenoise.media.frames import frames_of
from vdenoise.media.picture import Array, Picture
from vdenoise.options import Options
from vdenoise.pipeline.inputs import ClipInfo
from vdenoise.pipeline.stream import FramePipeline
from vdenoise.process import tune_memory
from vdenoise.weights.store import choose_weights

COMMAND = [sys.executable, "-m", "vdenoise"]
Clips = dict[str, Array]
"""Clean RGB clips by name, each (T, H, W, 3) in 0..1."""
Measurement = Callable[[Clips, Path], None]
"""Prints its figures. The path is an empty folder for its files."""


def main(*measurements: Measurement) -> None:
    named = {measurement.__name__: measurement for measurement in measurements}
    parser = argparse.ArgumentParser()
    parser.add_argument("clips", type=Path, help="a folder of clean sequences")
    parser.add_argument("only", nargs="*", help=f"any of: {', '.join(named)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.only) - set(named):
        parser.error(f"unknown measurement {min(unknown)}")
    tune_memory()
    clips = {shot.clean.name: shot.clean.read(0, 16) for shot in find_clip_pairs(arguments.clips)}
    for name in arguments.only or named:
        with tempfile.TemporaryDirectory() as folder:
            named[name](clips, Path(folder))


def report(what: str, figure: str) -> None:
    print(f"{what}: {figure}", flush=True)


def engine(**options: Any) -> FramePipeline:
    return make_pipeline(Options(**options))


def adapted(noisy: list[Picture], plan: Plan, sigma: float | None = None, **options: Any) -> FramePipeline:
    """An engine of these `options`, after offline adaptation to `noisy`. As in `finetune`, nothing is folded."""
    settings = Options(**options)
    runner = FramePipeline(load_model(choose_weights(settings), settings), replace(Device.choose(), int8=False))
    frames = list(runner.analyse(frames_of(noisy), ClipInfo(sigma=sigma)))
    adapt(runner.model, runner.device, plan, frames=len(frames), read=lambda run: frames[run.start : run.stop])
    return runner


def command(*arguments: object) -> Any:
    """Run `vdenoise`, and return its JSON."""
    done = subprocess.run([*COMMAND, *map(str, arguments), "--json", "--quiet"], stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def centre(clip: Array, height: int, width: int) -> Array:
    top, left = (max(0, whole - part) // 4 * 2 for whole, part in zip(clip.shape[1:3], (height, width), strict=True))
    return clip[:, top : top + height, left : left + width]


def there_and_back(clip: Array, frames: int) -> list[Array]:
    """A longer clip without cuts."""
    period = [*clip, *clip[-2:0:-1]]
    return [period[index % len(period)] for index in range(frames)]
