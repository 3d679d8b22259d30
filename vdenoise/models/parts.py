"""What the configurations of the published methods have in common."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import ClassVar

from vdenoise.errors import require_choice
from vdenoise.motion.flow import FlowQuality
from vdenoise.nn.body import BodyShape

_RESTORER = BodyShape(widths=(32, 64, 96, 96), encoder=(1, 1, 0, 1), decoder=(1, 1, 0), hidden=6, bands=11)
_FIRST_RESTORER = BodyShape(widths=(16, 32, 64, 64), encoder=(0, 0, 1, 1), decoder=(1, 1, 0), hidden=3, bands=11)


@dataclass(frozen=True)
class MethodConfig:
    PARTS: ClassVar[tuple[str, ...]] = ()

    without: tuple[str, ...] = field(default=(), kw_only=True)
    """Which of `PARTS` to take out, for an ablation."""
    generation: int = field(default=2, kw_only=True)
    """The version of the network's design. A checkpoint of an earlier one is built by `legacy`."""
    integer: bool = field(default=False, kw_only=True)
    """Store the range of every activation of a compact form's restorers, so that they can run in 8-bit integers."""
    flow: FlowQuality = field(default="quick", kw_only=True)
    """The classical flow that a compact form aligns frames by."""
    restorer: BodyShape = field(default=_RESTORER, kw_only=True)
    """The U-Net in which a compact form ends."""
    first_restorer: BodyShape = field(default=_FIRST_RESTORER, kw_only=True)
    """That of the first stage, in a compact form that has two."""

    def __post_init__(self) -> None:
        for part in self.without:
            require_choice("part to do without", part, self.PARTS)

    def has(self, part: str) -> bool:
        assert part in self.PARTS
        return part not in self.without
