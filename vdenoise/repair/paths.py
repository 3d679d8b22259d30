"""Tell a ball or a bird from dust: it too is in each place for one frame, but it flies along a path."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vdenoise.media.picture import Array

REACH = 2
_FASTEST, _MOST_SWERVE = 0.3, 0.008
"""Shares of the frame's width, from one frame to the next."""
_LARGE_AREA, _STANDARD_WIDTH = 100, 640
"""Dust of more pixels than this, in a frame up to that wide, is too rare to come twice in a row nearby."""
_BLURRED, _MOST_DIAMETERS = 0.18, 4.6


@dataclass(frozen=True)
class Blobs:
    """What one frame has and its neighbours have not. Each array has a row for each blob."""

    centres: Array
    areas: Array
    contrasts: Array
    """The mean difference from the neighbours."""
    colours: Array
    """The mean of each plane."""
    frame_width: int


def is_on_a_path(window: list[Blobs], at: int, index: int) -> bool:
    """About blob `index` of frame `at`."""
    return _is_in_a_line(window, at, index) or _has_a_large_fellow(window, at, index)


def _steps_to_alike(own: Blobs, index: int, others: Blobs) -> Array:
    area, contrast = own.areas[index], own.contrasts[index]
    tolerances = np.array([0.35 * abs(contrast) + 0.02, *[0.04] * (own.colours.shape[1] - 1)])
    is_alike_in_size = np.maximum(area, others.areas) < 2.2 * np.minimum(area, others.areas) + 4
    is_alike_in_colour = (np.abs(others.colours - own.colours[index]) < tolerances).all(axis=1)
    is_alike = (contrast * others.contrasts > 0) & is_alike_in_size & is_alike_in_colour
    return np.asarray(others.centres[is_alike] - own.centres[index])


def _is_in_a_line(window: list[Blobs], at: int, index: int) -> bool:
    """Whether blobs like it lie at even steps along a line with it, in three frames in a row."""
    own = window[at]
    steps = {t - at: _steps_to_alike(own, index, others) for t, others in enumerate(window) if t != at}
    for near, far, factor in ((-1, 1, -1), (1, 2, 2), (-1, -2, 2)):
        if near in steps and far in steps:
            speeds = np.linalg.norm(steps[near], axis=1)[:, None]
            misses = np.linalg.norm(steps[far] - factor * steps[near][:, None], axis=2)
            if (
                (speeds < _FASTEST * own.frame_width)
                & (misses < 2.5 + np.minimum(0.2 * speeds, _MOST_SWERVE * own.frame_width))
            ).any():
                return True
    return False


def _has_a_large_fellow(window: list[Blobs], at: int, index: int) -> bool:
    """Something large and fast is blurred, and bounces or turns, so little about it stays the same."""
    own = window[at]
    area, large = own.areas[index], _LARGE_AREA * max(1, own.frame_width / _STANDARD_WIDTH) ** 2
    if area <= (large if abs(own.contrasts[index]) < _BLURRED else 2 * large):
        return False
    for others in window[max(0, at - 1) : at] + window[at + 1 : at + 2]:
        is_near = np.linalg.norm(others.centres - own.centres[index], axis=1) < _MOST_DIAMETERS * np.sqrt(area)
        is_alike = (np.abs(others.colours[:, 0] - own.colours[index, 0]) < 0.1) | (area > 2 * large)
        if (is_near & is_alike & (others.areas > 0.3 * area) & (others.areas < 4 * area)).any():
            return True
    return False
