"""The times with which encoded frames are written."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from vdenoise.media.picture import Array

_MILLISECOND = Fraction(1, 1000)
_LEAST_TICKS_A_SECOND = 10_000


@dataclass(frozen=True)
class Timing:
    """For each packet, in the order of decoding."""

    pts: Array
    durations: Array
    time_base: Fraction

    @property
    def dts(self) -> Array:
        """Each run's encoder made up its own first decoding times, so they are derived anew for the whole."""
        order = np.argsort(self.pts, kind="stable")
        numbers = np.arange(len(self.pts))
        shown = self.pts[order]
        delay = int((order - numbers).max())
        step = shown[1] - shown[0] if len(shown) > 1 else 1
        return np.where(numbers >= delay, shown[numbers - delay], shown[0] - (delay - numbers) * step)

    def without_jitter(self, rate: Fraction) -> Timing:
        """If the times are a constant `rate` that was rounded to milliseconds, those of the true rate."""
        ticks_a_frame = float(1 / (rate * self.time_base))
        first = self.pts.min()
        beats = np.rint((self.pts - first) / ticks_a_frame).astype(np.int64)
        is_constant = np.abs(first + beats * ticks_a_frame - self.pts).max() <= 1 and len(set(beats)) == len(beats)
        if self.time_base != _MILLISECOND or not is_constant or rate.numerator > 2**17:
            return self
        factor = -(-_LEAST_TICKS_A_SECOND // rate.numerator)
        time_base = Fraction(1, factor * rate.numerator)
        length = factor * rate.denominator
        start = round(int(first) * self.time_base / time_base)
        return Timing(start + beats * length, np.rint(self.durations / ticks_a_frame).clip(1) * length, time_base)
