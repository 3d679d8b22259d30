"""Remove what a sensor adds to every frame: hot and dead pixels, and offsets of rows and columns.

They are found in the mean of some fifty frames. A hot pixel stands alone, where a lens spreads even a star over its
neighbours. An offset runs through the whole frame, and a sensor that has any has them on most of its lines.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import cv2
import numpy as np

from vdenoise.media.picture import Array, Picture
from vdenoise.media.spaces import shuffle, unshuffle
from vdenoise.repair.frames import RepairFrame, resized, robust_sigma, scene_of
from vdenoise.stages import Chain, Each, Groups, Spread, Stage, Window

BLOCK = 16
"""Frames whose numbers share a quotient by this get the same pattern, from their block and the two beside it."""
REACH = 2 * BLOCK
_LEAST_EXCESS, _EXCESS_SIGMAS = 12 / 255, 5.0
_MOST_SPREAD = 0.17
"""The share of its excess that a hot pixel's neighbours may have. Those of the sharpest stars have a quarter."""
_BANDS, _MOST_ROWS = 8, 320
_LEAST_OFFSET = 0.25 / 255
_EDGE_SIGMAS = 3.5
_LEVELS = 6
_RING = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], np.uint8)
_SIDES = ((-1, 0), (1, 0), (0, -1), (0, 1))


@dataclass(frozen=True)
class _Block:
    frames: list[RepairFrame]
    sums: list[Array]
    is_bayer: bool

    @property
    def frame(self) -> RepairFrame:
        return self.frames[0]


@dataclass(frozen=True)
class _Pattern:
    """Of one plane."""

    offsets: Array
    pixels: tuple[Array, ...]


def _own_planes(picture: Picture) -> list[Array]:
    """The planes as the sensor or the file has them, since a hot pixel is in one colour alone."""
    return list(unshuffle(picture.planes[0]) if picture.colour == "bayer" else picture.planes)


def _share_a_block(first: RepairFrame, other: RepairFrame) -> bool:
    return (first.scene, first.number // BLOCK) == (other.scene, other.number // BLOCK)


def _summed(members: list[RepairFrame]) -> _Block:
    first = members[0].read()
    sums = [plane.copy() for plane in _own_planes(first)]
    for frame in members[1:]:
        for total, plane in zip(sums, _own_planes(frame.read()), strict=True):
            total += plane
    return _Block(members, sums, first.colour == "bayer")


def _column_offsets(mean: Array, amount: float) -> Array:
    """The offsets that best explain the steps from column to column on which most bands of rows agree."""
    rows, width = mean[:: max(1, len(mean) // _MOST_ROWS)], mean.shape[1]
    rows = rows[np.ptp(rows, axis=1) > 1e-4]
    if len(rows) < 2 * _BANDS or width < 16:
        return np.zeros(width, np.float32)
    steps = np.diff(rows, axis=1)
    # The picture's own slopes are smooth, and the offsets' are not.
    steps -= cv2.blur(steps.clip(-0.05, 0.05), (25, 1))
    bands = np.stack([np.median(band, axis=0) for band in np.array_split(steps, _BANDS)])
    step = np.median(bands, axis=0)
    doubt = np.square(1.4826 * np.median(np.abs(bands - step), axis=0)) * 2 / _BANDS
    # Only what the upper and the lower rows share can be the sensor's.
    upper, lower = np.median(bands[: _BANDS // 2 - 1], axis=0), np.median(bands[_BANDS // 2 + 1 :], axis=0)
    shared, apart = (robust_sigma((upper + sign * lower) / 2) ** 2 for sign in (1, -1))
    variance = (shared - apart) / 2
    if variance < (_LEAST_OFFSET / max(1, amount)) ** 2 or shared < 2.2 * apart:
        return np.zeros(width, np.float32)
    weights = variance / (doubt + np.median(doubt) / 2 + 0.02 * variance)
    weights[np.abs(step) > _EDGE_SIGMAS * np.sqrt(2 * variance)] = 0
    return _solve_steps(step, weights)


def _solve_steps(steps: Array, weights: Array) -> Array:
    """The x with the least sum of x^2 and of `weights` (diff(x) - `steps`)^2, by the Thomas algorithm."""
    links = np.pad(weights, 1).astype(float)
    diagonal, wanted = (1 + links[:-1] + links[1:]).tolist(), (-np.diff(links * np.pad(steps, 1))).tolist()
    for i in range(1, len(diagonal)):
        share = links[i] / diagonal[i - 1]
        diagonal[i] -= share * links[i]
        wanted[i] += share * wanted[i - 1]
    x = np.zeros(len(diagonal) + 1)
    for i in reversed(range(len(diagonal))):
        x[i] = (wanted[i] + links[i + 1] * x[i + 1]) / diagonal[i]
    return x[:-1].astype(np.float32)


def _bad_pixels(means: list[Array], is_bayer: bool, amount: float) -> list[tuple[Array, ...]]:
    """For each plane, the rows and columns of its hot and dead pixels."""
    excesses = [mean - cv2.medianBlur(mean, 5) for mean in means]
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
        spread = np.mean([around[rows + 1 + down, columns + 1 + across] for down, across in _SIDES], axis=0)
        is_alone = (spread * np.sign(beyond[y, x]) < _MOST_SPREAD * np.abs(excess[y, x])) & (
            np.abs(beyond[y, x]) > 0.45 * np.abs(excess[y, x])
        )
        found.append((y[is_alone], x[is_alone]))
    return found


def _by_brightness(offsets: Array, mean: Array, brightness: Array) -> Array:
    """`offsets` as strong as they are at each brightness: a camera's tone curve raises them in the shadows."""
    fine, seen = (plane - cv2.blur(plane, (7, 7)) for plane in (offsets, mean))
    fine, seen = fine[::3].ravel(), seen[::3].ravel()
    edges = np.quantile(brightness[::7, ::7], np.linspace(0, 1, 2 * _LEVELS + 1))
    bins = np.searchsorted(edges[2:-1:2], brightness[::3].ravel())
    limit = 6 * fine.std() + 3 * robust_sigma(seen[::7])
    shown, whole = (np.bincount(bins, fine * other, _LEVELS) for other in (seen.clip(-limit, limit), fine))
    gains = ((shown + 1e-9) / (whole + 1e-9)).clip(0, 3)
    # Small differences are the picture's.
    gains = np.where(np.abs(gains - 1) < 0.15, 1, gains)
    return np.asarray(offsets * np.interp(brightness, edges[1::2], gains), np.float32)


def _patterns(window: list[_Block], amount: float) -> list[_Pattern]:
    count = sum(len(block.frames) for block in window)
    means = [np.sum(sums, axis=0) / count for sums in zip(*(block.sums for block in window), strict=True)]
    offsets = []
    for mean in means:
        # Black bars have no offsets.
        rows, columns = ((np.ptp(mean, axis=axis) > 1e-4).astype(np.float32) for axis in (1, 0))
        lines = _column_offsets(mean, amount) + _column_offsets(np.ascontiguousarray(mean.T), amount)[:, None]
        lines *= np.outer(rows, columns)
        if lines.any():
            lines = _by_brightness(lines, mean, cv2.blur(resized(means[0], mean.shape), (9, 9)))
        offsets.append(lines)
    levelled = [mean - lines for mean, lines in zip(means, offsets, strict=True)]
    return list(map(_Pattern, offsets, _bad_pixels(levelled, window[0].is_bayer, amount)))


def _read_without(frame: RepairFrame, patterns: list[_Pattern], offsets: list[Array], share: float) -> Picture:
    picture, planes = frame.read(), []
    for plane, pattern, offset in zip(_own_planes(picture), patterns, offsets, strict=True):
        planes.append(mended := plane - offset)
        (y, x), (height, width) = pattern.pixels, plane.shape
        sides = [mended[(y + down).clip(0, height - 1), (x + across).clip(0, width - 1)] for down, across in _SIDES]
        mended[y, x] += (np.median(sides, axis=0) - mended[y, x]) * share
    return Picture((shuffle(np.stack(planes)),) if picture.colour == "bayer" else tuple(planes), picture.colour)


def _mended(window: list[_Block], at: int, amount: float) -> list[RepairFrame]:
    share, patterns = min(1, amount), _patterns(window, amount)
    offsets = [pattern.offsets * np.float32(share) for pattern in patterns]
    found = {
        "bad_pixels": sum(len(pattern.pixels[0]) for pattern in patterns) / offsets[0].size,
        "line_offsets": max(float(offset.std()) for offset in offsets),
    }

    def mended(frame: RepairFrame) -> RepairFrame:
        read = partial(_read_without, frame, patterns, offsets, share) if any(found.values()) else frame.read
        return replace(frame, read=read, found=frame.found | found)

    return list(map(mended, window[at].frames))


def remove_fixed_pattern(amount: float) -> Stage[RepairFrame, RepairFrame]:
    blocks = Window(1, partial(_mended, amount=amount), scene_of)
    return Chain(Groups(_share_a_block, BLOCK), Each(_summed), blocks, Spread(iter, BLOCK))
