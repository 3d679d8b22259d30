"""What is done before and after a network. Its checkpoint stores all of this, so that its results never change."""

from __future__ import annotations

from dataclasses import dataclass

from vdenoise.noise.estimator import NoiseEstimator
from vdenoise.noise.profile import ProfileEstimator

STEADY_DETAIL = "steady-detail"
BRIGHTNESS_HOLD = "brightness-hold"
"""Holds the mean of each area to the input's, as far as white noise cannot explain a change."""
DRIFT_LIMIT = "drift-limit"
"""The same, but it allows for noise that grows towards the broad end, and so puts no blotches back."""
FINISHING_STAGES = (STEADY_DETAIL, BRIGHTNESS_HOLD, DRIFT_LIMIT)

LEAD_IN_FRAMES = 6
"""For a network that carries a state forwards only. More gain little, and each costs as much as a frame of output."""


@dataclass(frozen=True)
class Processing:
    estimator: NoiseEstimator | ProfileEstimator | None = None
    """Measures the noise when it is not given. A new network has none yet, and is given the default weights'."""
    finishing: tuple[str, ...] = ()
    """Which of `FINISHING_STAGES` follow the network."""
    lead_in: int = 0
    """How many frames after a shot's first the network also runs backwards from, so that the shot starts clean."""

    @property
    def has_map(self) -> bool:
        return not isinstance(self.estimator, ProfileEstimator)

    @property
    def holds_brightness(self) -> bool:
        return BRIGHTNESS_HOLD in self.finishing or DRIFT_LIMIT in self.finishing
