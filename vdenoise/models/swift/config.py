"""The choices that make one size of swift."""

from __future__ import annotations

from dataclasses import dataclass

from vdenoise.errors import UsageError
from vdenoise.media.spaces import Space
from vdenoise.motion.flow import Effort


@dataclass(frozen=True)
class SwiftConfig:
    space: Space = "yuv420"
    widths: tuple[int, ...] = (32, 64, 96, 96)
    """Channels at 1/2, 1/4, 1/8 ... of the picture's size."""
    encoder: tuple[int, ...] = (0, 1, 1, 1)
    """Residual blocks at each size on the way down."""
    decoder: tuple[int, ...] = (1, 1, 1)
    """Residual blocks at each size on the way up, finest first."""
    merge_width: int = 32
    hidden: int = 6
    future: int = 2
    flow: Effort = "quick"
    most_change: float | None = None
    """A limit on the local size of the change, in deviations of the noise."""
    both_ways: bool = False
    """First run backwards in time, and correct the flow on that result. Without a drafter the two are averaged."""
    draft_widths: tuple[int, ...] = ()
    """With `both_ways`: the widths of a second network that runs backwards. This one then refines its draft."""
    integer: bool = False
    """Store the range of every activation with the weights, so that the U-Net can run in 8-bit integers."""

    def __post_init__(self) -> None:
        if self.draft_widths and not self.both_ways:
            raise UsageError("swift's option draft_widths needs both_ways = true.")
