"""Put back faint detail that stays in its place in a fixed shot, such as stars.

A network sees a few frames, in which such detail is no stronger than the noise. But what it removes is averaged here
over many: noise cancels, and the detail stands out. Noise that an encoder has frozen does not cancel, but it is
everywhere, so it does not stand out from its surroundings either.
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
_CELL = 32
_SIGMAS = (3.2, 4.7)
"""Detail fades in as it stands out by one and then the other."""


class SteadyDetail:
    """For the `yuv420` frames of a stream, in order."""

    def __init__(self) -> None:
        self._removed: Array | None = None
        """The fading sum of the luma that was removed. `_frames` is that of the frames, for each 2x2 cell."""
        nothing: Array = np.zeros(0, np.float32)
        self._frames = self._background = self._glimpse = nothing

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
            self._removed = None
            return result
        removed, background = frame.packed[:4] - result[:4], cv2.blur(half_luma(result, "yuv420"), (3, 3))
        if self._removed is None:
            self._removed, self._frames, self._background = removed, np.ones_like(background), background
            return result
        # Where something passes by, the average begins again.
        kept = np.float32(_MEMORY) * (2 - cv2.absdiff(background, self._background) / tolerance).clip(0, 1)
        self._removed, self._frames = self._removed * kept + removed, self._frames * kept + 1
        self._background = self._background + (background - self._background) / self._frames
        restored = result.copy()
        restored[:4] += self._removed * (self._sureness(self._removed) / self._frames)
        return restored

    def _sureness(self, removed: Array) -> Array:
        """From 0 to 1 for each cell."""
        strength = np.abs(unshuffle(cv2.GaussianBlur(shuffle(removed), (5, 5), 0.8))) / np.sqrt(self._frames)
        size = self._frames.shape[::-1]
        cells = cv2.resize(strength[0], [max(1, 2 * side // _CELL) for side in size], interpolation=cv2.INTER_AREA)
        sigma = cv2.resize(cv2.blur(cells, (3, 3)), size) * np.float32(np.sqrt(np.pi / 2)) + np.float32(1e-4)
        sureness = ((strength.max(axis=0) / sigma - _SIGMAS[0]) / (_SIGMAS[1] - _SIGMAS[0])).clip(0, 1)
        return np.asarray(sureness * ((self._frames - 3) / 3).clip(0, 1))
