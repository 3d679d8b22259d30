"""The speed and the peak memory of the whole command, start-up included."""

from __future__ import annotations

import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from statistics import median

import imageio_ffmpeg
import numpy as np
import psutil

from benchmarks.common import COMMAND, Clips, main, report, there_and_back
from benchmarks.files import ffmpeg, write_lossless
from vdenoise.data.synthetic_noise import camera
from vdenoise.models.table import MODELS
from vdenoise.options import PRESETS

_ROUNDS = 3
Contenders = dict[str, tuple[int, Sequence[object]]]
"""By name: the number of frames, and the command."""


def noisy_film(clips: Clips, folder: Path, frames: int, tiling: int = 1) -> Path:
    """The last clip under camera noise, played to and fro, and laid beside and below itself `tiling` times."""
    if not (film := folder / f"{frames}-{tiling}.mkv").exists():
        clean = list(clips.values())[-1]
        noisy = camera(np.stack(there_and_back(clean, 2 * len(clean) - 2)), 0.004, 0.006, np.random.default_rng(0))
        period = write_lossless(folder / f"period{film.name}", noisy)
        tiled = f"split={tiling**2},xstack=grid={tiling}x{tiling}" if tiling > 1 else "null"
        ffmpeg("-stream_loop", -1, "-i", period, "-frames:v", frames, "-filter_complex", tiled, "-c:v", "ffv1", film)
    return film


def _running(film: Path, *options: object) -> list[object]:
    return [*COMMAND, "run", film, film.with_name("out.mkv"), "--codec", "ffv1", "-y", "-q", *options]


def _timed(command: Sequence[object]) -> tuple[float, float]:
    """Its seconds, and its peak memory in MB."""
    began, process, peak = time.perf_counter(), psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL), 0
    # The system's own figure for the peak would start from the size of this process.
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    if process.returncode:
        raise SystemExit(f"{command} failed.")
    return time.perf_counter() - began, peak / 2**20


def race(contenders: Contenders) -> None:
    """They take turns, so that a machine whose speed drifts treats them alike. Ratios are to the first."""
    rounds = [{name: _timed(command) for name, (_, command) in contenders.items()} for _ in range(_ROUNDS)]
    rates = {name: [frames / each[name][0] for each in rounds] for name, (frames, _) in contenders.items()}
    first = next(iter(rates))
    for name, own in rates.items():
        ratio, memory = median(np.divide(own, rates[first])), median(each[name][1] for each in rounds)
        speed = f"{median(own):.2f} frames/s ({min(own):.2f} to {max(own):.2f})"
        report(f"{name}, {contenders[name][0]} frames", f"{speed}, {ratio:.2f} times {first}, {memory:.0f} MB")


def presets(clips: Clips, folder: Path) -> None:
    long, short = (noisy_film(clips, folder, frames) for frames in (60, 20))
    nlmeans = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-i", short, "-vf", "nlmeans=s=4.5", "-f", "null", "-"]
    contenders: Contenders = {"nlmeans": (20, nlmeans)}
    for preset in PRESETS:
        frames, film = (20, short) if preset == "best" else (60, long)
        contenders[preset] = frames, _running(film, "--preset", preset)
    race(contenders)


def methods(clips: Clips, folder: Path) -> None:
    race({model: (24, _running(noisy_film(clips, folder, 24), "--model", model)) for model in MODELS})


def sizes(clips: Clips, folder: Path) -> None:
    shapes = {"1080p": (30, 2), "4K": (12, 4)}
    race({name: (shape[0], _running(noisy_film(clips, folder, *shape))) for name, shape in shapes.items()})


def repairs(clips: Clips, folder: Path) -> None:
    film, every = noisy_film(clips, folder, 90), ("--dust", "--scratches", "--deflicker", "--fixed-pattern")
    race({"no repairs": (90, _running(film)), "all four": (90, _running(film, *every))})


def start_up(clips: Clips, folder: Path) -> None:
    """One small frame, beside importing torch and nothing else."""
    film = write_lossless(folder / "one.mkv", next(iter(clips.values()))[:1, :48, :64])
    commands = _running(film), [sys.executable, "-c", "import os, torch; os._exit(0)"]
    whole, torch = np.median([[_timed(command)[0] for command in commands] for _ in range(7)], axis=0)
    report("one frame of 64x48", f"{whole:.2f} s, of which importing torch takes {torch:.2f}")


if __name__ == "__main__":
    main(presets, methods, sizes, repairs, start_up)
