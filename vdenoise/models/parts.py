"""What the configurations of the published methods have in common."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import ClassVar

from vdenoise.errors import require_choice


@dataclass(frozen=True)
class MethodConfig:
    PARTS: ClassVar[tuple[str, ...]] = ()

    without: tuple[str, ...] = field(default=(), kw_only=True)
    """Which of `PARTS` to take out, for an ablation."""
    generation: int = field(default=1, kw_only=True)
    """1 is the network of 0.1.0, where that differs from today's."""
    integer: bool = field(default=False, kw_only=True)
    """Store the range of every activation of a compact form's restorers, so that they can run in 8-bit integers."""

    def __post_init__(self) -> None:
        for part in self.without:
            require_choice("part to do without", part, self.PARTS)

    def has(self, part: str) -> bool:
        assert part in self.PARTS
        return part not in self.without
