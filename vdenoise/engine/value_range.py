"""Stretch deep data that uses a small part of its range, such as 10-bit counts in 16-bit files, for the networks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vdenoise.media.picture import Array, Picture

_OUTLIER_SHARE = 0.001
_NARROW, _WIDE = 0.25, 4.0
"""Values that span less, or reach further, are stretched to fit."""
_LOW, _SPAN = 0.1, 0.7
_SAMPLES = 100_000


@dataclass(frozen=True)
class ValueRange:
    """A network sees value * gain + offset."""

    gain: float = 1.0
    offset: float = 0.0

    def refitted(self, picture: Picture) -> ValueRange:
        """This range while it suits `picture`, so that the frames of a shot share one; otherwise one that does."""
        low, high = _extremes(picture)
        if high == low or self._suits(low, high):
            return self
        if ValueRange()._suits(low, high):
            return ValueRange()
        gain = _SPAN / (high - low)
        return ValueRange(gain, _LOW - low * gain)

    @property
    def inverse(self) -> ValueRange:
        return ValueRange(1 / self.gain, -self.offset / self.gain)

    def _suits(self, low: float, high: float) -> bool:
        low, high = (value * self.gain + self.offset for value in (low, high))
        return high - low >= _NARROW and max(high, 1 - low) <= _WIDE

    def apply(self, picture: Picture) -> Picture:
        if self == ValueRange():
            return picture
        # Chroma stays centred on zero.
        offsets = (self.offset, 0, 0) if picture.colour == "yuv" else (self.offset,) * len(picture.planes)
        planes = zip(picture.planes, offsets, strict=True)
        return Picture(tuple(p * np.float32(self.gain) + np.float32(offset) for p, offset in planes), picture.colour)


def _extremes(picture: Picture) -> tuple[float, float]:
    planes = picture.planes[:1] if picture.colour == "yuv" else picture.planes
    step = max(1, int((planes[0].size / _SAMPLES) ** 0.5))
    values: Array = np.stack([plane[::step, ::step] for plane in planes])
    low, high = np.quantile(values, [_OUTLIER_SHARE, 1 - _OUTLIER_SHARE])
    return float(low), float(high)
