"""Which repairs some footage needs."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from vdenoise.repair.stage import Repairs

EVERY_REPAIR = Repairs(1, 1, 1, 1)


@dataclass(frozen=True)
class Damage:
    name: str
    option: str
    least: dict[str, float]
    """It is reported if most frames of a stretch have more than this of any of these findings."""


_DAMAGES = (
    Damage("flicker", "--deflicker", {"flicker": 0.005}),
    Damage("dust", "--dust", {"dust": 1.5}),
    Damage("scratches", "--scratches", {"scratches": 0.5}),
    Damage("fixed pattern", "--fixed-pattern", {"bad_pixels": 4e-4, "line_offsets": 0.6 / 255}),
)
_FEWEST_FRAMES = 6


def damage_in(stretches: Iterable[list[dict[str, float]]]) -> list[Damage]:
    """Each stretch is what `EVERY_REPAIR` found in some consecutive frames."""
    found = set()
    for findings in stretches:
        if len(findings) >= _FEWEST_FRAMES:
            usual = {key: np.median([each[key] for each in findings]) for key in findings[0]}
            found |= {kind.name for kind in _DAMAGES if any(usual[key] > least for key, least in kind.least.items())}
    return [kind for kind in _DAMAGES if kind.name in found]
