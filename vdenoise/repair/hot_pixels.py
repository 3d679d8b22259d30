"""Find a sensor's hot and dead pixels in the mean of many frames."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import cv2
import numpy as np

from vdenoise.media.picture import Array
from vdenoise.media.spaces import shuffle
from vdenoise.repair.frames import resized, robust_sigma

SIDES = ((-1, 0), (1, 0), (0, -1), (0, 1))
_LEAST_EXCESS = 12 / 255
_EXCESS_SIGMAS = 5.0
_MOST_SPREAD = 0.17
"""The share of its excess that a hot pixel's neighbours may have. Those of the sharpest stars have a quarter."""
_RING = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], np.uint8)
_LEAST_SPOT = 5 / 255
_MOST_SHARE_BESIDE = 0.4
_FEWEST_SURE_PIXELS = 3
_LEAST_SURE_SHARE = 0.1
_AROUND_A_PIXEL = np.pad(np.zeros((3, 3), np.uint8), 3, constant_values=1)
_MOST_WAVERING_SHARE = 0.4
_SPOT = np.ones((5, 5), np.uint8)
_AROUND_A_SPOT = np.pad(np.zeros((7, 7), np.uint8), 2, constant_values=1)


class Spots(NamedTuple):
    added: list[Array]
    """To each plane."""
    number: int


def _believed(y: Array, x: Array, is_sure: Array) -> tuple[Array, Array]:
    """A texture has such points too. So the doubtful ones count only if there are enough that are sure."""
    if is_sure.sum() >= max(_FEWEST_SURE_PIXELS, _LEAST_SURE_SHARE * len(y)):
        return y, x
    return y[is_sure], x[is_sure]


def lone_pixels(means: list[Array], is_bayer: bool, amount: float) -> list[tuple[Array, ...]]:
    """For each plane, the rows and columns of pixels that stand alone, where a lens spreads even a star."""
    excesses = list(map(_excess, means))
    mosaic = np.pad(shuffle(np.stack(excesses)), 1) if is_bayer else None
    found: list[tuple[Array, ...]] = []
    for index, (mean, excess) in enumerate(zip(means, excesses, strict=True)):
        beyond = mean - mean.clip(cv2.erode(mean, _RING), cv2.dilate(mean, _RING))
        least = max(_LEAST_EXCESS, _EXCESS_SIGMAS * robust_sigma(excess[::3, ::3])) / max(1, amount)
        y, x = np.nonzero(np.abs(beyond) > least)
        # On a Bayer sensor the nearest neighbours are those of the other colours.
        around, rows, columns = (
            (np.pad(excess, 1), y, x) if mosaic is None else (mosaic, 2 * y + index // 2, 2 * x + index % 2)
        )
        spread = np.mean([around[rows + 1 + down, columns + 1 + across] for down, across in SIDES], axis=0)
        is_alone = (spread * np.sign(beyond[y, x]) < _MOST_SPREAD * np.abs(excess[y, x])) & (
            np.abs(beyond[y, x]) > 0.45 * np.abs(excess[y, x])
        )
        y, x = y[is_alone], x[is_alone]
        beside = cv2.dilate(np.abs(excess), _AROUND_A_PIXEL)[y, x]
        found.append(_believed(y, x, beside < _MOST_SHARE_BESIDE * np.abs(excess[y, x])))
    return found


def _excess(plane: Array) -> Array:
    return np.asarray(plane - cv2.medianBlur(plane, 5))


def still_spots(means: list[Array], some_frames: Iterable[list[Array]], has_moved: Array, amount: float) -> Spots:
    """Demosaicking spreads a hot pixel as a lens does. But where the scene `has_moved`, its own points are streaks.

    One that the camera follows is not, but wavers from frame to frame by more than a pixel of the sensor does.
    """
    size = means[0].shape
    excesses = list(map(_excess, means))
    heights = np.stack([resized(np.abs(excess), size) for excess in excesses])
    height = heights.max(axis=0)
    least = max(_LEAST_SPOT, _EXCESS_SIGMAS * robust_sigma(height[::3, ::3])) / max(1, amount)
    is_peak = (height > least) & (height == cv2.dilate(height, _SPOT)) & has_moved
    beside = cv2.dilate(height, _AROUND_A_SPOT)
    y, x = np.nonzero(is_peak & (beside < 2 * _MOST_SHARE_BESIDE * height))

    def at_the_peaks(planes: list[Array]) -> Array:
        values = [plane[y * plane.shape[0] // size[0], x * plane.shape[1] // size[1]] for plane in planes]
        return np.asarray(np.choose(heights[:, y, x].argmax(axis=0), values))

    cover = np.zeros(size, np.float32)
    if len(y):
        shown = np.array([at_the_peaks(list(map(_excess, planes))) for planes in some_frames])
        shares = np.quantile(shown / at_the_peaks(excesses), [0.15, 0.5, 0.85], axis=0)
        is_sure = (beside[y, x] < _MOST_SHARE_BESIDE * height[y, x]) & (
            np.abs(shares - 1).max(axis=0) < _MOST_WAVERING_SHARE
        )
        lasts = shares[1] > 1 - _MOST_WAVERING_SHARE
        cover[_believed(y[lasts], x[lasts], is_sure[lasts])] = 1
    wider = cv2.dilate(cover, _SPOT)
    return Spots([excess * (resized(wider, excess.shape) > 0) for excess in excesses], int(cover.sum()))
