"""The repairs as one stage of the stream."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import astuple, dataclass

from vdenoise.nn.dust_detector import DustDetector
from vdenoise.repair import dust, flicker, pattern, scratches
from vdenoise.repair.frames import RepairFrame
from vdenoise.stages import Chain, Stage

RepairStage = Stage[RepairFrame, RepairFrame]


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

    def stage(self, motion: RepairStage, dust_detector: Callable[[], DustDetector]) -> RepairStage:
        """`motion` gives frames their flow and their scene. Each kind of damage would mislead the later repairs."""
        steps: list[tuple[float, Callable[[float], RepairStage]]] = [
            (self.fixed_pattern, pattern.remove_fixed_pattern),
            (self.scratches, scratches.remove_scratches),
            (self.deflicker, flicker.deflicker),
            (self.dust, lambda amount: dust.remove_dust(amount, dust_detector())),
        ]
        stages = [make(amount) for amount, make in steps if amount]
        return Chain(*[motion] * bool(stages), *stages)
