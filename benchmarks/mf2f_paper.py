"""The MF2F paper's experiment, in small: FastDVDnet adapted by `--paper`, beside one trained with supervision.

The network is the published one. The paper starts from weights that know only white noise: give the authors' file as
`--start`, or else such weights are trained first, which takes a core about an hour.

Usage: python -m benchmarks.mf2f_paper CLIPS PHOTOS [NOISE...] [--start FILE]
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import Clips, adapted, centre, command, engine, report
from benchmarks.files import mean_psnr
from vdenoise.adapt.offline import Plan
from vdenoise.data.collection import find_clip_pairs
from vdenoise.data.degradations import degradation
from vdenoise.data.pairs import Degraded
from vdenoise.options import PAPER_SIGMA
from vdenoise.pipeline.stream import FramePipeline
from vdenoise.process import tune_memory

_NOISES = ("poisson:8", "box:3:40", "box:5:65", "demosaicked:4")
_FRAMES = 16
_SIZE = (96, 96)
_SIGMA = PAPER_SIGMA / 255
_RECIPE = (
    "config=paper",
    "half=false",
    "clip_size=96",
    "clip_frames=8",
    "scenes=1",
    "validation_clips=8",
    "phases=[{ batch = 4, frames = 2, crop = 48 }]",
)
_WHITE_ONLY = ("noise=white", "steps=6000", "pool=2000")
_SUPERVISED = ("steps=500", "learning_rate=5e-4", "pool=400")


def _score(runner: FramePipeline, pair: Degraded, sigma: float | None = _SIGMA) -> float:
    """The paper leaves out the first and last four frames."""
    return mean_psnr(list(runner.denoise_pictures(pair.noisy, sigma=sigma))[4:-4], pair.clean[4:-4])


def _trained(output: Path, photos: Path, *settings: str) -> Path:
    words = [word for setting in (*_RECIPE, *settings) for word in ("--set", setting)]
    command("train", "--recipe", "fastdvdnet", "--data", photos, "-o", output, "--restart", *words)
    return output


def _scores(pair: Degraded, start: Path, supervised: Path) -> dict[str, float]:
    return {
        "input": mean_psnr(pair.noisy[4:-4], pair.clean[4:-4]),
        "before": _score(engine(weights=str(start)), pair),
        "online": _score(engine(weights=str(start), mf2f=True, paper=True), pair),
        "offline": _score(adapted(pair.noisy, Plan(paper=True), _SIGMA, weights=str(start)), pair),
        "supervised": _score(engine(weights=str(supervised)), pair, None),
    }


def _compare(noise: str, clips: Clips, start: Path, photos: Path, folder: Path) -> None:
    """The supervised network is trained on from `start` too, with clean frames and this noise alone."""
    supervised = _trained(folder / "supervised.safetensors", photos, *_SUPERVISED, f"noise={noise}", f"init={start}")
    rows = []
    for name, clean in clips.items():
        rows.append(_scores(degradation(noise)(clean, np.random.default_rng(0)), start, supervised))
        report(f"{noise}, {name}", ", ".join(f"{way} {psnr:.2f}" for way, psnr in rows[-1].items()))
    report(f"{noise}, mean", ", ".join(f"{way} {np.mean([row[way] for row in rows]):.2f}" for way in rows[0]))


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("clips", type=Path, help="a folder of clean sequences")
    parser.add_argument("photos", type=Path, help="what the supervised baseline is trained on")
    parser.add_argument("noises", nargs="*", default=_NOISES)
    parser.add_argument("--start", type=Path, help="weights of the published FastDVDnet, for white noise")
    arguments = parser.parse_args()
    tune_memory()
    clips = {shot.clean.name: centre(shot.clean.read(0, _FRAMES), *_SIZE) for shot in find_clip_pairs(arguments.clips)}
    with tempfile.TemporaryDirectory() as folder:
        start = arguments.start or _trained(Path(folder, "white.safetensors"), arguments.photos, *_WHITE_ONLY)
        for noise in arguments.noises:
            _compare(noise, clips, start, arguments.photos, Path(folder))


if __name__ == "__main__":
    main()
