"""What every model gains under each kind of noise, when it is told nothing about it."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from benchmarks.common import Clips, centre, engine, main, report
from benchmarks.files import mean_psnr
from vdenoise.data.degradations import degradation
from vdenoise.data.pairs import Degraded, as_video
from vdenoise.data.synthetic_noise import gaussian
from vdenoise.jobs.options import PRESETS
from vdenoise.models.table import MODELS

_FRAMES, _SIZE = 10, (288, 512)
_NOISES = ("camera", "compressed", "streamed", "mottled", "uneven", "grain", "analogue", "banded")


def _noisy_clips(clips: Clips) -> dict[str, list[Degraded]]:
    """The middle of each clip, as 8-bit 4:2:0, by the name of its noise."""
    parts, rng = [centre(clip[:_FRAMES], *_SIZE) for clip in clips.values()], np.random.default_rng(0)
    white = [as_video(part, gaussian(part, 20 / 255, rng)) for part in parts]
    return {"white": white} | {noise: [degradation(noise)(part, rng) for part in parts] for noise in _NOISES}


def _scores(clips: Clips, contenders: dict[str, dict[str, str]]) -> None:
    cases = _noisy_clips(clips)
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
    _scores(clips, {preset: {"preset": preset} for preset in PRESETS})


def methods(clips: Clips, folder: Path) -> None:
    _scores(clips, {model: {"model": model} for model in MODELS if model != "swift"})


def floats(clips: Clips, folder: Path) -> None:
    """The default without int8. With VDENOISE_BACKEND=torch this is what a GPU computes."""
    _scores(clips, {"balanced in float32": {"precision": "float32"}})


if __name__ == "__main__":
    main(presets, methods, floats)
