"""How much to remove: the dials `--strength`, `--chroma-strength` and `--keep-grain`.

Below 1 a strength blends the result with the input. Above 1 the network is told of more noise, but it trusts its own
eyes too, and so answers less and less. What keeps the dial steady is a filter after it that grows with the strength.
"""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from vdenoise.media.picture import Array
from vdenoise.noise.profile import IS_CHROMA

_MAX_GAIN = 2.0
_MIN_SIGMA = 1 / 255
"""Above strength 1 there is taken to be this much noise at least, so that the dial works where none was measured."""
_WINDOWS = ((5, 0.4), (15, 0.2))
"""For each pass of the filter: its window, and the contrast that it halves, in sigmas for each unit of strength."""


@dataclass(frozen=True)
class Strength:
    luma: float = 1.0
    chroma: float = 1.0
    keep_grain: float = 0.0

    @property
    def changes_nothing(self) -> bool:
        return self.luma == self.chroma == 0

    def noise_gains(self, bands: int) -> Array:
        """The factor on each band of the noise map that the network is given, as (bands, 1, 1)."""
        strengths = np.where(IS_CHROMA[:bands], self.chroma, self.luma)
        return np.asarray(np.sqrt(strengths).clip(1, _MAX_GAIN), np.float32)[:, None, None]


def strengthened(plane: Array, change: Array, sigma: Array, strength: float) -> Array:
    """The network's `change` to `plane` at a `strength` of 1 or more. `sigma` is the plane's noise map."""
    if strength <= 1:
        return change
    local = cv2.resize(np.maximum(sigma, _MIN_SIGMA), plane.shape[::-1])
    result = plane + change
    for window, contrast in _WINDOWS:
        result = _guided_filter(result, window, local * np.float32(contrast * (strength - 1)))
    return np.asarray(result - plane)


def _mean(plane: Array, window: int) -> Array:
    return cv2.blur(plane, (window, window))


def _guided_filter(plane: Array, window: int, threshold: Array) -> Array:
    """He, Sun and Tang's filter, guided by the plane itself: it flattens what has less contrast than `threshold`."""
    mean = _mean(plane, window)
    variance = np.maximum(_mean(plane * plane, window) - mean * mean, 0)
    kept = variance / (variance + threshold * threshold + 1e-12)
    return np.asarray(_mean(kept, window) * plane + _mean((1 - kept) * mean, window))
