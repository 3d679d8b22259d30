"""Make a sensor's noise equally strong at every brightness, so that one level describes it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from vdenoise.media.picture import Array

if TYPE_CHECKING:
    from torch import Tensor

Signal = TypeVar("Signal", Array, "Tensor")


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

    def stabilise(self, signal: Signal) -> Signal:
        sigma = (self.shot * signal.clip(0) + self._floor**2) ** 0.5
        return signal * (2 * self.sigma) / (sigma + self._floor)  # type: ignore[no-any-return]

    def restore(self, stable: Signal) -> Signal:
        units = stable / self.sigma
        return units * self._floor + self.shot / 4 * units.clip(0) ** 2  # type: ignore[no-any-return]
