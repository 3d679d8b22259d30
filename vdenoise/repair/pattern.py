"""Remove what a sensor adds to every frame: hot and dead pixels, and offsets of rows and columns.

They are found in the mean of some fifty frames.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import cv2
import numpy as np

from vdenoise.media.picture import Array, Picture
from vdenoise.media.spaces import shuffle, unshuffle
from vdenoise.repair.frames import RepairFrame, resized
from vdenoise.repair.hot_pixels import SIDES, lone_pixels, still_spots
from vdenoise.repair.line_offsets import alternation, columns_alternate, line_offsets
from vdenoise.stages import Each, Groups, Spread, Stage, Window

BLOCK = 16
"""Frames whose numbers share a quotient by this get the same pattern, from their block and the two beside it."""
REACH = 2 * BLOCK
_FRAMES_CHECKED = 8
_LEAST_TRAVEL = 8
"""In pixels. A scene that has moved this far has no points left in the mean."""


@dataclass(frozen=True)
class _Block:
    frames: list[RepairFrame]
    sums: list[Array]
    is_bayer: bool


@dataclass(frozen=True)
class _Pattern:
    """Of one plane."""

    offsets: Array
    pixels: tuple[Array, ...]
    alternates: bool


def _own_planes(picture: Picture) -> list[Array]:
    """The planes as the sensor or the file has them, since a hot pixel is in one colour alone."""
    return list(unshuffle(picture.planes[0]) if picture.colour == "bayer" else picture.planes)


def _share_a_block(first: RepairFrame, other: RepairFrame) -> bool:
    return (first.run, first.number // BLOCK) == (other.run, other.number // BLOCK)


def _summed(members: list[RepairFrame]) -> _Block:
    first = members[0].read()
    sums = [plane.copy() for plane in _own_planes(first)]
    for frame in members[1:]:
        for total, plane in zip(sums, _own_planes(frame.read()), strict=True):
            total += plane
    return _Block(members, sums, first.colour == "bayer")


def _has_moved(frames: list[RepairFrame], size: tuple[int, ...]) -> Array:
    """Where the scene has moved, if the camera has. Clouds that pass before the stars do not count."""
    flows = [frame.flow for frame in frames if frame.flow is not None]
    if not flows:
        return np.zeros(size, bool)
    travel = np.ptp(np.cumsum(flows, axis=0), axis=0).max(axis=2) * size[1] / flows[0].shape[1]
    return np.asarray((resized(travel, size) > _LEAST_TRAVEL) & (np.quantile(travel, 0.25) > _LEAST_TRAVEL))


def _patterns(window: list[_Block], amount: float) -> tuple[list[_Pattern], dict[str, float]]:
    """For each plane; and what was found."""
    count = sum(len(block.frames) for block in window)
    is_bayer = window[0].is_bayer
    means = [np.sum(sums, axis=0) / count for sums in zip(*(block.sums for block in window), strict=True)]
    alternate = [columns_alternate(mean, amount) for mean in means]
    zigzags = [
        alternation(mean) if is_on else np.zeros_like(mean) for mean, is_on in zip(means, alternate, strict=True)
    ]
    means = list(map(np.subtract, means, zigzags))
    lines = [line_offsets(mean, cv2.blur(resized(means[0], mean.shape), (9, 9)), amount) for mean in means]
    levelled = list(map(np.subtract, means, lines))
    pixels = lone_pixels(levelled, is_bayer, amount)
    frames = [frame for block in window for frame in block.frames]
    some = (_own_planes(frame.read()) for frame in frames[:: max(1, count // _FRAMES_CHECKED)])
    spots, spot_count = still_spots(levelled, some, _has_moved(frames, means[0].shape) & (not is_bayer), amount)
    bad_pixels = max(spot_count, sum(len(rows) for rows, _ in pixels))
    found = {"bad_pixels": bad_pixels, "bad_share": bad_pixels / means[0].size}
    found["line_offsets"] = 255 * max(float(offsets.std()) for offsets in [*lines, *zigzags])
    return list(map(_Pattern, map(np.add, lines, spots), pixels, alternate)), found


def _without(picture: Picture, patterns: list[_Pattern], offsets: list[Array], share: float) -> Picture:
    planes = []
    for plane, pattern, offset in zip(_own_planes(picture), patterns, offsets, strict=True):
        mended = plane - offset
        if pattern.alternates:
            mended -= alternation(mended) * np.float32(share)
        planes.append(mended)
        (y, x), (height, width) = pattern.pixels, plane.shape
        sides = [mended[(y + down).clip(0, height - 1), (x + across).clip(0, width - 1)] for down, across in SIDES]
        mended[y, x] += (np.median(sides, axis=0) - mended[y, x]) * share
    return Picture((shuffle(np.stack(planes)),) if picture.colour == "bayer" else tuple(planes), picture.colour)


def _mended(window: list[_Block], at: int, amount: float) -> list[RepairFrame]:
    share = min(1, amount)
    patterns, found = _patterns(window, amount)
    offsets = [pattern.offsets * np.float32(share) for pattern in patterns]

    correction = partial(_without, patterns=patterns, offsets=offsets, share=share) if any(found.values()) else None
    return [frame.corrected(found, correction) for frame in window[at].frames]


def remove_fixed_pattern(amount: float) -> Stage[RepairFrame, RepairFrame]:
    blocks = Window[_Block, list[RepairFrame]](1, partial(_mended, amount=amount), lambda block: block.frames[0].run)
    return Groups(_share_a_block, BLOCK).then(Each(_summed)).then(blocks).then(Spread(iter, BLOCK))
