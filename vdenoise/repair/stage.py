"""The repairs as one stage of the stream."""

from __future__ import annotations

from dataclasses import astuple, dataclass

from vdenoise.repair import dust, flicker, pattern, scratches
from vdenoise.repair.frames import RepairFrame
from vdenoise.stages import Chain, Stage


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

    @property
    def needs_motion(self) -> bool:
        return bool(self.scratches or self.deflicker or self.dust)

    def stage(self, motion: Stage[RepairFrame, RepairFrame]) -> Stage[RepairFrame, RepairFrame]:
        """`motion` gives frames their flow and their scene. Each step would mislead those after it, hence the order."""
        steps = (
            (self.fixed_pattern, pattern.remove_fixed_pattern(self.fixed_pattern)),
            (self.needs_motion, motion),
            (self.scratches, scratches.remove_scratches(self.scratches)),
            (self.deflicker, flicker.deflicker(self.deflicker)),
            (self.dust, dust.remove_dust(self.dust)),
        )
        return Chain(*(stage for is_on, stage in steps if is_on))
