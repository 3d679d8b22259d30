"""What each repair wins back of simulated damage, and what it costs on video that has none."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import cv2
import numpy as np
from numpy.random import Generator

from benchmarks.common import Clips, engine, main, report
from benchmarks.files import mean_psnr
from vdenoise.data.film_dust import with_dust
from vdenoise.data.pairs import as_video
from vdenoise.media.picture import Array

_SIZE = (512, 288)
_GRAIN = 3 / 255


def _dusty(clip: Array, rng: Generator) -> Array:
    """The same specks in all three colours."""
    seed = rng.integers(2**32)
    return np.stack([with_dust(plane, np.random.default_rng(seed)) for plane in np.moveaxis(clip, -1, 0)], axis=-1)


def _scratched(clip: Array, rng: Generator) -> Array:
    clip = clip.copy()
    for start in rng.integers(40, _SIZE[0] - 40, 3):
        shade = rng.choice([0.0, 1.0])
        for frame, column in zip(clip, start + rng.integers(-1, 2, len(clip)).cumsum(), strict=True):
            frame[:, column] += 0.45 * (shade - frame[:, column])
    return clip


def _flickering(clip: Array, rng: Generator) -> Array:
    return clip * rng.lognormal(0, 0.05, (len(clip), 1, 1, 1)).astype(np.float32)


def _under_mains_light(clip: Array, rng: Generator) -> Array:
    phase = np.arange(_SIZE[1]) / 15 + rng.uniform(1.5, 2.5) * np.arange(len(clip))[:, None]
    return clip * (1 + 0.06 * np.sin(phase, dtype=np.float32))[:, :, None, None]


def _patterned(clip: Array, rng: Generator) -> Array:
    hot = (rng.random(_SIZE[::-1]) < 3e-4) * 0.5
    return clip + (hot + rng.normal(0, 2.5 / 255, _SIZE[0])).astype(np.float32)[..., None]


_DAMAGE: dict[str, tuple[str, Callable[[Array, Generator], Array]]] = {
    "dust": ("dust", _dusty),
    "scratches": ("scratches", _scratched),
    "flicker": ("deflicker", _flickering),
    "rolling bands": ("deflicker", _under_mains_light),
    "hot pixels and columns": ("fixed_pattern", _patterned),
}


def damage(clips: Clips, folder: Path) -> None:
    scenes = [np.stack([cv2.resize(f, _SIZE, interpolation=cv2.INTER_AREA) for f in clip]) for clip in clips.values()]

    def score(spoil: Callable[[Array, Generator], Array] = lambda clip, rng: clip, **repairs: bool) -> float:
        denoised, scores = engine(**repairs).denoise_pictures, []
        for seed, clean in enumerate(scenes):
            rng = np.random.default_rng(seed)
            grain = rng.standard_normal((*clean.shape[:3], 1), np.float32) * _GRAIN
            pair = as_video(clean, spoil(clean, rng) + grain)
            scores.append(mean_psnr(denoised(pair.noisy), pair.clean))
        return float(np.mean(scores))

    report("undamaged", f"{(undamaged := score()):.2f} dB")
    for name, (repair, spoil) in _DAMAGE.items():
        without, repaired, cost = score(spoil), score(spoil, **{repair: True}), undamaged - score(**{repair: True})
        share = (repaired - without) / (undamaged - without)
        report(name, f"{without:.2f} dB without, {repaired:.2f} with, {share:.0%} won back, at a cost of {cost:.2f}")


if __name__ == "__main__":
    main(damage)
