"""How the samples of a picture are stored."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

from vdenoise.errors import UsageError
from vdenoise.media.samples import Levels

SUBSAMPLINGS = {"444": (1, 1), "422": (2, 1), "440": (1, 2), "420": (2, 2), "411": (4, 1), "410": (4, 4)}


@dataclass(frozen=True)
class Layout:
    """How samples are stored."""

    colour: Literal["yuv", "rgb", "grey"]
    bits: int = 8
    """32 means floating point."""
    subsampling: str = "444"
    alpha: bool = False
    full_range: bool = True


@dataclass(frozen=True)
class LayoutChoice:
    """What the user asked of an output's samples; all of it is optional."""

    depth: int | None = None
    subsampling: str | None = None

    def applied(self, layout: Layout) -> Layout:
        if self.subsampling:
            is_full = layout.colour == "yuv" and layout.full_range
            layout = replace(layout, colour="yuv", subsampling=self.subsampling, full_range=is_full)
        return replace(layout, bits=self.depth or layout.bits)

    def is_met_by(self, held: Layout) -> bool:
        return replace(self.applied(held), full_range=held.full_range) == held

    def require(self, held: Layout, holder: str, remedy: str) -> None:
        """Raise an error unless `held`, which is the nearest that `holder` comes, is as asked."""
        if self.depth not in (None, held.bits):
            raise UsageError(f"{holder} cannot hold --depth {self.depth}. {remedy}")
        if not self.is_met_by(held):
            raise UsageError(f"{holder} cannot hold --subsampling {self.subsampling}. {remedy}")


def levels_of(layout: Layout) -> tuple[Levels, ...]:
    """Of each plane but alpha."""
    peak, step = (1, 0) if layout.bits == 32 else (2**layout.bits - 1, 2 ** (layout.bits - 8))
    luma = Levels(0, peak, peak) if layout.full_range else Levels(16 * step, 219 * step, peak)
    chroma = Levels(128 * step, peak if layout.full_range else 224 * step, peak)
    return {"yuv": (luma, chroma, chroma), "rgb": (luma,) * 3, "grey": (luma,)}[layout.colour]
