"""Tell a ball or a bird from dust: it too is in each place for one frame, but it flies along a path."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vdenoise.media.picture import Array

REACH = 2
_FASTEST = 0.3
"""The share of the frame's width that something may fly from one frame to the next."""
_MOST_SWERVE = 0.008
"""The share of that width by which it may miss a straight line."""


@dataclass(frozen=True)
class Marks:
    """What is remembered of a frame's blobs. Each array has a row for each blob."""

    centres: Array
    areas: Array
    contrasts: Array
    """The mean difference from the neighbours."""
    colours: Array
    """The mean of each plane."""
    frame_width: int

    @classmethod
    def none(cls, planes: int) -> Marks:
        return cls(np.zeros((0, 2)), np.zeros(0), np.zeros(0), np.zeros((0, planes)), 0)


def _steps_to_alike(own: Marks, index: int, others: Marks) -> Array:
    area, contrast = own.areas[index], own.contrasts[index]
    tolerances = np.array([0.35 * abs(contrast) + 0.02, *[0.04] * (own.colours.shape[1] - 1)])
    is_alike_in_size = np.maximum(area, others.areas) < 2.2 * np.minimum(area, others.areas) + 4
    is_alike_in_colour = (np.abs(others.colours - own.colours[index]) < tolerances).all(axis=1)
    is_alike = (contrast * others.contrasts > 0) & is_alike_in_size & is_alike_in_colour
    return np.asarray(others.centres[is_alike] - own.centres[index])


def is_on_a_path(window: list[Marks], at: int, index: int) -> bool:
    """Whether blobs like it lie at even steps along a line with it, in three frames in a row."""
    own = window[at]
    steps = {t - at: _steps_to_alike(own, index, others) for t, others in enumerate(window) if t != at}
    for near, far, factor in ((-1, 1, -1), (1, 2, 2), (-1, -2, 2)):
        if near in steps and far in steps:
            speeds = np.linalg.norm(steps[near], axis=1)[:, None]
            misses = np.linalg.norm(steps[far] - factor * steps[near][:, None], axis=2)
            allowed = 2.5 + np.minimum(0.2 * speeds, _MOST_SWERVE * own.frame_width)
            if ((speeds < _FASTEST * own.frame_width) & (misses < allowed)).any():
                return True
    return False
