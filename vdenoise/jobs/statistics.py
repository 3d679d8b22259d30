"""What is counted as frames go by. It is stored with each segment, so that it is whole after a resume."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from vdenoise.repair.findings import counted

if TYPE_CHECKING:
    from vdenoise.pipeline.frames import Denoised

Statistics = dict[str, float]
"""Sums over frames; and for each kind of side data, the number of the first frame that had it."""
_FIRST_WITH = "first with "
_BARELY_A_CHANGE = 0.6 / 255


def count_frame(totals: Statistics, result: Denoised) -> None:
    for kind in result.frame.side_data:
        totals.setdefault(_FIRST_WITH + kind, totals.get("frames", 0))
    values: Statistics = {"frames": 1, **counted(result.source.found)}
    if result.profile:
        values |= result.profile.summary()
        values["barely_changed"] = float(result.change < _BARELY_A_CHANGE)
    if "iterations" in result.maps:
        values["iterations"] = float(result.maps["iterations"].mean())
    for name, value in values.items():
        totals[name] = totals.get(name, 0) + value


def joined(parts: Iterable[Statistics]) -> Statistics:
    """The statistics of consecutive segments as those of one."""
    totals: Statistics = {}
    for part in parts:
        frames_before = totals.get("frames", 0)
        for name, value in part.items():
            if name.startswith(_FIRST_WITH):
                totals.setdefault(name, frames_before + value)
            else:
                totals[name] = totals.get(name, 0) + value
    return totals


def side_data_seen(totals: Statistics) -> dict[str, int]:
    return {name.removeprefix(_FIRST_WITH): int(at) for name, at in totals.items() if name.startswith(_FIRST_WITH)}
