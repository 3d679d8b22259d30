"""Make a sensor's noise equally strong at every brightness, so that one level describes it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vdenoise.media.picture import Array


@dataclass(frozen=True)
class SensorNoise:
    """Noise of variance shot * signal + read**2, where black is 0 and white is 1.

    The stabiliser is the generalised Anscombe transform, scaled to keep black and white in place.
    Below black it continues as a straight line, so that no value is lost.
    """

    shot: float
    read: float

    @property
    def _floor(self) -> float:
        # With under a photon of read noise the square root is too steep at black to help.
        return max(self.read, self.shot, 1e-6)

    @property
    def sigma(self) -> float:
        """The sigma of the noise once stabilised."""
        return float((np.sqrt(self.shot + self._floor**2) + self._floor) / 2)

    def stabilise(self, signal: Array) -> Array:
        sigma = np.sqrt(self.shot * np.maximum(signal, 0) + self._floor**2)
        return np.asarray(signal * (2 * self.sigma) / (sigma + self._floor), np.float32)

    def restore(self, stable: Array) -> Array:
        units = stable / self.sigma
        return np.asarray(units * self._floor + self.shot * np.square(np.maximum(units, 0)) / 4, np.float32)
