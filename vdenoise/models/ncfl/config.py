"""The choices that make one form of NCFL."""

from __future__ import annotations

from dataclasses import dataclass

from vdenoise.media.spaces import Space
from vdenoise.models.parts import MethodConfig


@dataclass(frozen=True)
class NcflConfig(MethodConfig):
    PARTS = ("carried-features", "motion-refiner", "attention", "compression", "quantisation", "adaptive-step")

    compact: bool = False
    space: Space = "rgb"
    """Of the paper's form: `rgb` or `bayer`."""
    features: int = 32
    widths: tuple[int, ...] = (32, 64, 128, 256, 512)
    attention: tuple[int, ...] = (16, 32, 64)
    code_width: int = 64
    restorers: int = 1
    """1 is the U-Net, 2 the W-Net."""
    bidirectional: bool = False
    weather: bool = False
    """For the compact form: also show it each frame's colour, which it needs to undo haze."""

    @property
    def floats_per_position(self) -> int:
        return 200 + 8 * self.widths[0] + (16 * self.features if self.bidirectional else 0)
