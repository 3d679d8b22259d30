"""Put back faint detail that stays in its place in a fixed shot: stars, and the texture of walls, cloth and fur.

A network sees a few frames, in which such detail is no stronger than the noise. But what it removes is averaged here
over many: noise cancels, and the detail is left. Noise that an encoder has frozen does not cancel, so a point is put
back only if it stands out from its surroundings, and a texture only where the noise is new in each frame.
"""

from __future__ import annotations

from typing import Any

import cv2
import numpy as np

from vdenoise.engine.analysis import AnalysedFrame
from vdenoise.media.picture import Array
from vdenoise.media.spaces import half_luma, shuffle, unshuffle

_MEMORY = 0.92
_MOST_CHANGED = 0.08
"""In a fixed shot, no more than this share of the picture changes from frame to frame."""
_CELL, _AREA = 8, 7
_SIGMAS = (3.2, 4.7)
"""A point fades in as it stands out by one and then the other."""
_LINGERING = (0.2, 0.35)
"""A texture fades out as the correlation of what is removed from one frame and from the next goes through these."""


class SteadyDetail:
    """For the `yuv420` frames of a stream, in order."""

    def __init__(self) -> None:
        self._average: _Average | None = None
        self._glimpse: Array = np.zeros(0, np.float32)

    def _is_fixed(self, frame: AnalysedFrame[Any], result: Array, tolerance: float) -> bool:
        """Flow cannot tell, since on a plain sky it follows the noise."""
        previous, self._glimpse = self._glimpse, result[0, ::5, ::5].copy()
        return frame.to_previous is not None and bool(
            np.mean(np.abs(self._glimpse - previous) > tolerance) < _MOST_CHANGED
        )

    def restored(self, frame: AnalysedFrame[Any], result: Array) -> Array:
        """The network's `result` for `frame`, with the steady detail that it lost."""
        tolerance = 2 / 255 + frame.profile.luma / 2
        if not self._is_fixed(frame, result, tolerance):
            self._average = None
            return result
        removed, background = _detail_of(frame.packed - result), cv2.blur(half_luma(result, "yuv420"), (3, 3))
        if self._average is None:
            self._average = _Average(removed, background)
            return result
        average = self._average
        average.add(removed, background, tolerance)
        restored, (luma_share, chroma_share) = result.copy(), average.texture_shares()
        restored[:4] += average.removed[:4] * np.maximum(luma_share, average.point_share())
        restored[4:] += average.removed[4:] * chroma_share
        return restored


class _Average:
    """The fading mean of what was removed from a fixed shot, and how far it can be trusted."""

    def __init__(self, removed: Array, background: Array) -> None:
        self.removed, self.latest, self.background = removed.copy(), removed, background
        self.frames = np.ones_like(background)
        """How many frames the mean holds, for each 2x2 cell."""
        self.products: Array = np.zeros(1, np.float32)
        """The fading sums of `_products`, for luma and for chroma."""

    def add(self, removed: Array, background: Array, tolerance: float) -> None:
        # Where something passes by, the average begins again.
        kept = np.float32(_MEMORY) * (2 - cv2.absdiff(background, self.background) / tolerance).clip(0, 1)
        self.frames = self.frames * kept + 1
        self.products = self.products * _MEMORY + np.array([self._products(removed, plane) for plane in (0, 4)])
        self.removed += (removed - self.removed) / self.frames
        self.background = self.background + (background - self.background) / self.frames
        self.latest = removed

    def _products(self, removed: Array, plane: int) -> list[Array]:
        new, last, mean = removed[plane], self.latest[plane], self.removed[plane]
        weight = self.frames - 1
        weighted = mean * weight
        return [_area_means(product) for product in (new * new, new * last, new * weighted, mean * weighted)]

    def texture_shares(self) -> list[Array]:
        """For luma and for chroma: the share of the mean that best foretold what the next frame would lose.

        New noise cannot be foretold, so that share is picture.
        """
        power, with_last, with_mean, mean_power = self.products.swapaxes(0, 1)
        lingering = with_last / (power + 1e-12)
        is_new = ((_LINGERING[1] - lingering) / (_LINGERING[1] - _LINGERING[0])).clip(0, 1)
        shares = (with_mean / (mean_power + 1e-12)).clip(0, 1) * is_new
        settled = ((self.frames - 1) / 3).clip(0, 1)
        return [cv2.resize(share, self.frames.shape[::-1]) * settled for share in shares]

    def point_share(self) -> Array:
        """From 0 to 1 for each cell, as its luma stands out."""
        blurred = unshuffle(cv2.GaussianBlur(shuffle(self.removed[:4]), (5, 5), 0.8))
        strength = np.abs(blurred) * np.sqrt(self.frames)
        sigma = cv2.resize(_area_means(strength[0]), self.frames.shape[::-1]) * np.float32(np.sqrt(np.pi / 2))
        sigmas = strength.max(axis=0) / (sigma + np.float32(1e-4))
        sureness = ((sigmas - _SIGMAS[0]) / (_SIGMAS[1] - _SIGMAS[0])).clip(0, 1)
        return np.asarray(sureness * ((self.frames - 3) / 3).clip(0, 1))


def _detail_of(removed: Array) -> Array:
    """Without the bias that clipped noise gives an area, and without the offsets of a sensor's columns."""
    for plane in removed:
        plane -= cv2.blur(plane, (_AREA, _AREA))
    removed -= removed.mean(axis=1, keepdims=True)
    return removed


def _area_means(plane: Array) -> Array:
    """For each square of `_CELL`, with its neighbours."""
    cells = cv2.resize(plane, [max(1, side // _CELL) for side in plane.shape[::-1]], interpolation=cv2.INTER_AREA)
    return cv2.blur(cells, (3, 3))
