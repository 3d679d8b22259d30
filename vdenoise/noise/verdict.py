"""Say in words how much noise a measurement stands for."""

from __future__ import annotations

import math

import numpy as np

from vdenoise.media.picture import Array, Picture
from vdenoise.noise.sample import haar_details, luma_and_chroma

_COLOUR_WEIGHT = 0.15
_VERDICTS = (
    (1.0, "almost no noise", "Denoising will change little."),
    (2.5, "a little noise", "It shows in plain and dark areas."),
    (5.0, "moderate noise", "It is easy to see, and worth removing."),
    (10.0, "a lot of noise", "It hides fine detail."),
    (float("inf"), "very heavy noise", "Some faint texture will go with it."),
)
"""Each holds up to a `visible_level`. They are a guide for the eye, and decide nothing."""


def visible_level(noisy: Picture, denoised: Picture) -> float:
    """Of what was removed, in 8-bit levels. Each octave counts alike, so blotches do as much as they do for the eye.

    White noise in the luma has its sigma.
    """
    luma, *chroma = (own - other for own, other in zip(*map(luma_and_chroma, (noisy, denoised)), strict=True))

    def power(plane: Array, widths: tuple[int, ...]) -> float:
        powers = [np.square(haar_details(plane, width)).mean() for width in widths if width <= min(plane.shape)]
        return float(np.mean(powers)) if powers else 0.0

    return math.sqrt(power(luma, (2, 4, 8, 16)) + _COLOUR_WEIGHT * sum(power(plane, (2, 4, 8)) for plane in chroma))


def verdict(level: float) -> tuple[str, str]:
    """How much noise it is, and a sentence on what that means."""
    return next((amount, meaning) for most, amount, meaning in _VERDICTS if level < most)
