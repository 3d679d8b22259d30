"""The repairs as one stage of the stream."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import astuple, dataclass

from vdenoise.repair import dust, flicker, pattern, scratches
from vdenoise.repair.frames import RepairFrame
from vdenoise.repair.motion import with_motion


@dataclass(frozen=True)
class Repairs:
    """The amount of each: 0 is off, up to 1 is that share of the repair, and above 1 fainter damage is found too."""

    fixed_pattern: float = 0.0
    scratches: float = 0.0
    deflicker: float = 0.0
    dust: float = 0.0

    def __bool__(self) -> bool:
        return any(astuple(self))

    @property
    def reach(self) -> int:
        """How many earlier frames a frame's repair can depend on."""
        stages = (
            (self.fixed_pattern, pattern),
            (self.scratches, scratches),
            (self.deflicker, flicker),
            (self.dust, dust),
        )
        return sum(stage.REACH for amount, stage in stages if amount)

    def apply(self, frames: Iterable[RepairFrame]) -> Iterator[RepairFrame]:
        """In this order, since each would mislead those after it."""
        if self.fixed_pattern:
            frames = pattern.remove_fixed_pattern(frames, self.fixed_pattern)
        if self.scratches or self.deflicker or self.dust:
            frames = with_motion(frames)
        if self.scratches:
            frames = scratches.remove_scratches(frames, self.scratches)
        if self.deflicker:
            frames = flicker.deflicker(frames, self.deflicker)
        if self.dust:
            frames = dust.remove_dust(frames, self.dust)
        return iter(frames)
