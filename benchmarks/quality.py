"""What every model gains under each kind of noise, when it is told nothing about it."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch
from torch.nn import functional

from benchmarks.common import Clips, centre, engine, main, report
from benchmarks.files import mean_psnr
from vdenoise.data.degradations import degradation
from vdenoise.data.pairs import Degraded, as_video
from vdenoise.data.roundtrip import Encoding
from vdenoise.data.synthetic_noise import camera, gaussian
from vdenoise.media.picture import Array, Picture
from vdenoise.models.table import MODELS
from vdenoise.options import PRESETS

_FRAMES = 10
_SIZE = (288, 512)
_SWIFTS = (*PRESETS, "averaging")
_NOISES = ("camera", "compressed", "streamed", "mottled", "uneven", "grain", "analogue", "banded")


def noisy_clips(clips: Clips) -> dict[str, list[Degraded]]:
    """The middle of each clip, as 8-bit 4:2:0, by the name of its noise."""
    parts, rng = [centre(clip[:_FRAMES], *_SIZE) for clip in clips.values()], np.random.default_rng(0)
    white = [as_video(part, gaussian(part, 20 / 255, rng)) for part in parts]
    return {"white": white} | {noise: [degradation(noise)(part, rng) for part in parts] for noise in _NOISES}


def _scores(clips: Clips, contenders: dict[str, dict[str, str]]) -> None:
    cases = noisy_clips(clips)
    inputs = {noise: np.mean([mean_psnr(pair.noisy, pair.clean) for pair in pairs]) for noise, pairs in cases.items()}
    report("input", ", ".join(f"{noise} {psnr:.2f}" for noise, psnr in inputs.items()))
    for name, options in contenders.items():
        denoised = engine(**options).denoise_pictures
        scores = {
            noise: np.mean([mean_psnr(denoised(pair.noisy), pair.clean) for pair in pairs])
            for noise, pairs in cases.items()
        }
        scores["no noise, worst clip"] = min(mean_psnr(denoised(pair.clean), pair.clean) for pair in cases["white"])
        report(name, ", ".join(f"{noise} {psnr:.2f}" for noise, psnr in scores.items()))


def presets(clips: Clips, folder: Path) -> None:
    _scores(clips, {name: {"weights": name} for name in _SWIFTS})


def methods(clips: Clips, folder: Path) -> None:
    _scores(clips, {model: {"model": model} for model in MODELS if model != "swift"})


def floats(clips: Clips, folder: Path) -> None:
    """The default without int8. With VDENOISE_BACKEND=torch this is what a GPU computes."""
    _scores(clips, {"balanced in float32": {"precision": "float32"}})


def _block_errors(pictures: Iterable[Picture], clean: list[Picture]) -> Array:
    """The mean squared error of the luma in each block of 16x16 pixels, in 8-bit units."""
    squares = np.stack([np.square(255 * (a.planes[0] - b.planes[0])) for a, b in zip(pictures, clean, strict=True)])
    return np.asarray(functional.avg_pool2d(torch.from_numpy(squares), 16))


def harm(clips: Clips, folder: Path) -> None:
    """Under faint noise, where it is easy to take texture for noise, on every second frame so that more of it moves."""
    rng = np.random.default_rng(0)
    pairs = [as_video(clip[::2], camera(clip[::2], 0.001, 0.002, rng), Encoding.x264(16)) for clip in clips.values()]
    for weights in _SWIFTS:
        gains, shares = [], []
        for pair in pairs:
            results = list(engine(weights=weights).denoise_pictures(pair.noisy))
            gains.append(mean_psnr(results, pair.clean) - mean_psnr(pair.noisy, pair.clean))
            shares.append(np.mean(_block_errors(results, pair.clean) > 10**0.1 * _block_errors(pair.noisy, pair.clean)))
        report(weights, f"{np.mean(gains):+.2f} dB; on the worst clip, {max(shares):.2%} of the blocks lose over 1 dB")


if __name__ == "__main__":
    main(presets, methods, floats, harm)
