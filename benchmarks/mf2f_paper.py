"""The MF2F paper's experiment, in small: FastDVDnet adapted by `--paper`, beside one trained with supervision.

Usage: python -m benchmarks.mf2f_paper CLIPS PHOTOS [NOISE...]
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import centre, command, engine, report
from benchmarks.files import mean_psnr
from vdenoise.adapt.offline import Plan, adapt
from vdenoise.data.collection import find_clip_pairs
from vdenoise.data.degradations import degradation
from vdenoise.data.pairs import Degraded
from vdenoise.engine.stream import Engine
from vdenoise.jobs.options import PAPER_SIGMA
from vdenoise.process import tune_memory

_NOISES = ("poisson:8", "box:3:40", "box:5:65", "demosaicked:4")
_FRAMES, _SIZE = 16, (96, 96)
_SIGMA = PAPER_SIGMA / 255
_SUPERVISED = ("steps=150", "learning_rate=5e-4", "pool=150", "clip_size=80", "clip_frames=6", "validation_clips=4")


def _score(runner: Engine, pair: Degraded, sigma: float | None = _SIGMA) -> float:
    """The paper leaves out the first and last four frames."""
    return mean_psnr(list(runner.denoise_pictures(pair.noisy, sigma=sigma))[4:-4], pair.clean[4:-4])


def _offline(pair: Degraded) -> Engine:
    runner = engine(model="fastdvdnet")
    frames = list(runner.analyse(pair.noisy, lambda picture: picture, _SIGMA))
    adapt(runner.model, runner.device, Plan(paper=True), frames=_FRAMES, read=lambda run: frames[run.start : run.stop])
    return runner


def _supervised(noise: str, photos: Path) -> Engine:
    """Trained on from the same weights, with clean frames and this noise alone. It is given the measured noise map."""
    with tempfile.TemporaryDirectory() as folder:
        settings = [word for setting in (*_SUPERVISED, "init=compact", f"noise={noise}") for word in ("--set", setting)]
        command(
            "train", "--recipe", "fastdvdnet", "--data", photos, "-o", weights := f"{folder}/w.safetensors", *settings
        )
        return engine(weights=weights)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("clips", type=Path, help="a folder of clean sequences, of which the first is used")
    parser.add_argument("photos", type=Path, help="what the supervised baseline is trained on")
    parser.add_argument("noises", nargs="*", default=_NOISES)
    arguments = parser.parse_args()
    tune_memory()
    clean = centre(find_clip_pairs(arguments.clips)[0].clean.read(0, _FRAMES), *_SIZE)
    for noise in arguments.noises:
        pair = degradation(noise)(clean, np.random.default_rng(0))
        scores = {
            "input": mean_psnr(pair.noisy[4:-4], pair.clean[4:-4]),
            "before": _score(engine(model="fastdvdnet"), pair),
            "online": _score(engine(mf2f=True, paper=True), pair),
            "offline": _score(_offline(pair), pair),
            "supervised": _score(_supervised(noise, arguments.photos), pair, None),
        }
        report(noise, ", ".join(f"{way} {psnr:.2f}" for way, psnr in scores.items()))


if __name__ == "__main__":
    main()
