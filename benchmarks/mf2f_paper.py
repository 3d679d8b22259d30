"""The MF2F paper's experiment, in small: FastDVDnet adapted by `--paper`, beside one trained with supervision.

The paper starts from weights that know only white noise. The bundled ones know much more, so such weights are trained
first, from random ones.

Usage: python -m benchmarks.mf2f_paper CLIPS PHOTOS [NOISE...]
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

import numpy as np
import torch

from benchmarks.common import adapted, centre, command, engine, report
from benchmarks.files import mean_psnr
from vdenoise.adapt.choices import PAPER_SIGMA
from vdenoise.adapt.offline import Plan
from vdenoise.data.collection import find_clip_pairs
from vdenoise.data.degradations import degradation
from vdenoise.data.pairs import Degraded
from vdenoise.engine.stream import Engine
from vdenoise.media.picture import Array
from vdenoise.models.table import build
from vdenoise.process import tune_memory
from vdenoise.weights import checkpoint

_NOISES = ("poisson:8", "box:3:40", "box:5:65", "demosaicked:4")
_FRAMES, _SIZE = 16, (96, 96)
_SIGMA = PAPER_SIGMA / 255
_WHITE_ONLY = ("noise=white", "steps=1200", "learning_rate=4e-3", "pool=600")
_SUPERVISED = ("steps=150", "learning_rate=5e-4", "pool=150")
_SMALL_CLIPS = ("clip_size=80", "clip_frames=6", "scenes=1", "validation_clips=4")


def _score(runner: Engine, pair: Degraded, sigma: float | None = _SIGMA) -> float:
    """The paper leaves out the first and last four frames."""
    return mean_psnr(list(runner.denoise_pictures(pair.noisy, sigma=sigma))[4:-4], pair.clean[4:-4])


def _trained(start: Path, output: Path, photos: Path, *settings: str) -> Path:
    words = [word for setting in (*settings, *_SMALL_CLIPS, f"init={start}") for word in ("--set", setting)]
    command("train", "--recipe", "fastdvdnet", "--data", photos, "-o", output, "--restart", *words)
    return output


def _white_only(photos: Path, folder: Path) -> Path:
    torch.manual_seed(0)
    checkpoint.save(build("fastdvdnet"), untrained := folder / "random.safetensors")
    return _trained(untrained, folder / "white.safetensors", photos, *_WHITE_ONLY)


def _compare(noise: str, clean: Array, start: Path, photos: Path) -> None:
    """The supervised network is trained on from `start` too, with clean frames and this noise alone."""
    pair = degradation(noise)(clean, np.random.default_rng(0))
    supervised = _trained(start, start.with_name("supervised.safetensors"), photos, *_SUPERVISED, f"noise={noise}")
    scores = {
        "input": mean_psnr(pair.noisy[4:-4], pair.clean[4:-4]),
        "before": _score(engine(weights=str(start)), pair),
        "online": _score(engine(weights=str(start), mf2f=True, paper=True), pair),
        "offline": _score(adapted(pair.noisy, Plan(paper=True), _SIGMA, weights=str(start)), pair),
        "supervised": _score(engine(weights=str(supervised)), pair, None),
    }
    report(noise, ", ".join(f"{way} {psnr:.2f}" for way, psnr in scores.items()))


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("clips", type=Path, help="a folder of clean sequences, of which the first is used")
    parser.add_argument("photos", type=Path, help="what the supervised baseline is trained on")
    parser.add_argument("noises", nargs="*", default=_NOISES)
    arguments = parser.parse_args()
    tune_memory()
    clean = centre(find_clip_pairs(arguments.clips)[0].clean.read(0, _FRAMES), *_SIZE)
    with tempfile.TemporaryDirectory() as folder:
        start = _white_only(arguments.photos, Path(folder))
        for noise in arguments.noises:
            _compare(noise, clean, start, arguments.photos)


if __name__ == "__main__":
    main()
