"""Steady small lamps on mains power. They beat against the frame rate as a sine wave, and stay in their places.

For a sine wave about a mean m, x[t - 1] + x[t + 1] - 2m = c (x[t] - m), with a c that depends only on its period. Water
and leaves obey no such rule. And once c is known, any three frames in a row give the mean.
"""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from vdenoise.media.picture import Array
from vdenoise.repair.frames import Planes, resized

_LEAST_FRAMES = 12
_LEAST_SIGMA = 5 / 255
_SLOWEST = 1.2
"""The c of a period of about seven frames."""
_MOST_UNEXPLAINED_SHARE = 0.45
_LEAST_SHARE_IN_PHASE = 0.8
_MOST_MOTION = 0.1
"""For each frame, in pixels of the small flow."""


@dataclass(frozen=True)
class Lamps:
    cover: Array
    """A small image, from 0 to 1."""
    c: float

    def steadied(self, planes: Planes, three_frames: list[Planes]) -> Planes:
        def steadied(plane: Array, before: Array, middle: Array, after: Array) -> Array:
            mean = (before + after - np.float32(self.c) * middle) / np.float32(2 - self.c)
            return np.asarray(plane + (mean - plane) * resized(self.cover, plane.shape))

        return list(map(steadied, planes, *three_frames))


def find_lamps(lumas: list[Array], flows: list[Array], at: int, share: float) -> Lamps | None:
    """In the small lumas of consecutive frames, around frame `at`, given the flows between them."""
    if len(lumas) < _LEAST_FRAMES:
        return None
    first = min(max(0, at - 2), len(lumas) - 4)
    near = np.diff(lumas[first : first + 4], axis=0)
    motion = np.abs(flows[first : first + 3]).mean(axis=(0, 3))
    size = np.abs(near).mean(axis=0)
    # A pattern that passes, or a wheel that turns, is bright in one place while it is dark in the next.
    is_in_phase = sum(np.abs(cv2.blur(step, (5, 5))) for step in near) > _LEAST_SHARE_IN_PHASE * 3 * cv2.blur(
        size, (5, 5)
    )
    places = np.flatnonzero((size > _LEAST_SIGMA) & is_in_phase & (resized(motion, size.shape) < _MOST_MOTION))
    series = np.array([luma.ravel()[places] for luma in lumas])
    series -= series.mean(axis=0)
    middle, beside = series[1:-1], series[:-2] + series[2:]
    c = (middle * beside).sum(axis=0) / (np.square(middle).sum(axis=0) + 1e-12)
    sigma = middle.std(axis=0)
    is_lamp = (
        (c < _SLOWEST) & (sigma > _LEAST_SIGMA) & ((beside - c * middle).std(axis=0) < _MOST_UNEXPLAINED_SHARE * sigma)
    )
    if is_lamp.sum() < 3:
        return None
    cover = np.zeros(size.shape, np.float32)
    cover.ravel()[places[is_lamp]] = share
    return Lamps(cv2.dilate(cover, np.ones((3, 3), np.uint8)), float(np.median(c[is_lamp]).clip(-2)))
