"""What the repairs found: which of them some footage needs, and how much each has changed."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Damage:
    name: str
    option: str
    least: dict[str, float]
    """It is reported if most frames of a stretch have more than this of any of these findings."""


_DAMAGES = (
    Damage("flicker", "--deflicker", {"flicker": 1.0}),
    Damage("dust", "--dust", {"dustiness": 0.5}),
    Damage("scratches", "--scratches", {"scratches": 0.5}),
    Damage("fixed pattern", "--fixed-pattern", {"bad_share": 4e-4, "line_offsets": 0.6}),
)
_FEWEST_FRAMES = 6
_CHANGES = {
    "deflicker": {"flicker": "mean_levels", "lamps": "lamps_percent"},
    "dust": {"specks": "specks"},
    "scratches": {"scratches": "mean_scratches"},
    "fixed_pattern": {"bad_pixels": "mean_bad_pixels", "line_offsets": "mean_line_offset"},
}
"""For each repair: the findings by which it changes a frame, and their names in a report."""


def damage_in(stretches: Iterable[list[Mapping[str, float]]]) -> list[Damage]:
    """Each stretch is what all the repairs found in some consecutive frames."""
    found = set()
    for findings in stretches:
        if len(findings) >= _FEWEST_FRAMES:
            usual = {key: np.median([each[key] for each in findings]) for key in findings[0]}
            found |= {kind.name for kind in _DAMAGES if any(usual[key] > least for key, least in kind.least.items())}
    return [kind for kind in _DAMAGES if kind.name in found]


def counted(found: Mapping[str, float]) -> dict[str, float]:
    """What one frame adds to the totals of a job."""
    counts: dict[str, float] = {}
    for repair, keys in _CHANGES.items():
        if any(found.get(key) for key in keys):
            counts |= {f"{repair} frames": 1} | {f"{repair} {key}": found[key] for key in keys}
    return counts


def changes_by(repair: str, totals: dict[str, float]) -> dict[str, float]:
    """The `frames` that it changed, and by how much. Specks are summed, and all else is a mean over those frames."""
    frames = int(totals.get(f"{repair} frames", 0))
    sums = {name: totals.get(f"{repair} {key}", 0) for key, name in _CHANGES[repair].items()}
    figures = {
        name: int(total) if name == "specks" else round(total / max(1, frames), 2) for name, total in sums.items()
    }
    return {"frames": frames, **figures}


def in_words(repair: str, changes: dict[str, float]) -> str:
    if not changes["frames"]:
        return "found nothing"
    wordings = {
        "deflicker": "exposure and colour by {mean_levels} levels, and lamps in {lamps_percent}% of the picture",
        "dust": "{specks} specks in all",
        "scratches": "{mean_scratches} scratches in each on average",
        "fixed_pattern": "{mean_bad_pixels:.0f} bad pixels, and rows and columns by {mean_line_offset} levels",
    }
    return f"changed {changes['frames']} frames: {wordings[repair].format(**changes)}"
