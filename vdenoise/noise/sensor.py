"""Estimate a sensor's shot and read noise from raw frames."""

from __future__ import annotations

from itertools import pairwise

import cv2
import numpy as np

from vdenoise.media.picture import Array
from vdenoise.media.spaces import unshuffle
from vdenoise.motion.flow import dis_flow, guide, remap
from vdenoise.noise.stabilise import SensorNoise

_BLOCK_POSITIONS = 16
_QUARTILE = 0.875
"""The lower quartile of a chi-squared variable with 64 degrees of freedom, over its mean."""
_FEWEST_BLOCKS = 400
"""With fewer, texture cannot be told from chance."""
_MOST_LEAKED_SHARE = 0.8
_LEAST_SHARE = 0.4
"""Of the calmest blocks' variance. A fit that leaves less than this to the noise has gone wrong."""


def _blocks(planes: Array, side: int) -> Array:
    """(C, h, w) as one row of samples for each block."""
    rows, columns = planes.shape[1] // side, planes.shape[2] // side
    tiles = planes[:, : rows * side, : columns * side].reshape(len(planes), rows, side, columns, side)
    return tiles.transpose(0, 1, 3, 2, 4).reshape(-1, side * side)


def _corners(planes: Array) -> list[Array]:
    cells = planes[:, : planes.shape[1] // 2 * 2, : planes.shape[2] // 2 * 2]
    return [cells[:, row::2, column::2] for row in (0, 1) for column in (0, 1)]


def _diagonal_power(planes: Array, side: int) -> Array:
    a, b, c, d = _corners(planes)
    return np.asarray(_blocks(np.square(a - b - c + d) / 4, side // 2).mean(axis=1))


def _straight_power(planes: Array, side: int) -> Array:
    """Of horizontal and vertical detail. Noise has as much of it as of diagonal detail, and texture has more."""
    a, b, c, d = _corners(planes)
    return np.asarray(_blocks((np.square(a + b - c - d) + np.square(a - b + c - d)) / 8, side // 2).mean(axis=1))


def estimate_sensor_noise(mosaics: list[Array]) -> SensorNoise:
    """Fit variance against brightness over the calmest blocks of a few consecutive RGGB mosaics, or of one."""
    frames = [unshuffle(mosaic) for mosaic in mosaics]
    side = min(_BLOCK_POSITIONS, min(frames[0].shape[1:]) // 2 * 2)
    if not side:
        return SensorNoise(0, 0)
    means = np.concatenate([_blocks(frame, side).mean(axis=1) for frame in frames])
    unclipped = np.concatenate([_blocks(frame, side).max(axis=1) < 0.999 for frame in frames])
    powers = [np.concatenate([_diagonal_power(frame, side) for frame in frames])]
    guides = [guide(np.sqrt(np.maximum(frame.mean(axis=0), 0))) for frame in frames]
    if len(frames) > 1 and not any(np.array_equal(a, b) for a, b in pairwise(frames)):
        changes = []
        for index, frame in enumerate(frames):
            other = index - 1 if index else 1
            flow = dis_flow(guides[index], guides[other])
            # The nearest sample has all of its noise, which an interpolated one has not.
            aligned = np.stack([remap(plane, flow, cv2.INTER_NEAREST) for plane in frames[other]])
            changes.append(_diagonal_power(frame - aligned, side) / 2)
        powers.append(np.concatenate(changes))
    order = np.flatnonzero(unclipped)[np.argsort(means[unclipped])]
    if not len(order):
        return SensorNoise(0, 0)
    bins = np.array_split(order, int(np.clip(len(order) // 20, 1, 16)))
    means = np.maximum(means, 0)
    brightness = np.array([means[chosen].mean() for chosen in bins])
    expected = np.ones_like(means)
    # A bin's calmest blocks are also its darkest, so blocks are ranked against what the last fit expects of them.
    for _ in range(3):
        calm = [min(np.quantile(p[b] / expected[b], 0.25) for p in powers) * expected[b].mean() for b in bins]
        variance = np.array(calm) / _QUARTILE + 1e-12
        shot, floor = _fit_line(brightness, variance, variance)
        expected = shot * means + floor + 1e-12
    if len(order) >= _FEWEST_BLOCKS:
        straight = np.concatenate([_straight_power(frame, side) for frame in frames])
        plain_shot, plain_floor = _fit_without_texture(*(x[order] for x in (means, powers[0], straight, expected)))
        if _LEAST_SHARE < np.median((plain_shot * means[order] + plain_floor) / expected[order]) < 1:
            shot, floor = plain_shot, plain_floor
    return SensorNoise(shot, float(np.sqrt(floor)))


def _fit_without_texture(means: Array, diagonal: Array, straight: Array, expected: Array) -> tuple[float, float]:
    """In foliage no block is calm. But what texture leaks into diagonal power grows with the straight power."""
    for _ in range(4):
        calm = straight / expected <= np.median(straight / expected)
        scale = np.maximum(expected, (expected + straight) / 2)[calm]
        design = np.stack([straight, means, np.ones_like(means)], axis=1)[calm] / scale[:, None]
        leak = np.clip(np.linalg.lstsq(design, diagonal[calm] / scale)[0][0], 0, _MOST_LEAKED_SHARE)
        shot, floor = _fit_line(means[calm], (diagonal - leak * straight)[calm] / (1 - leak), scale)
        expected = shot * means + floor + 1e-12
    return shot, floor


def _fit_line(brightness: Array, variance: Array, scale: Array) -> tuple[float, float]:
    """A slope and an intercept, neither negative. Each point's error counts relative to its `scale`."""
    design, wanted = np.stack([brightness, np.ones_like(brightness)], axis=1) / scale[:, None], variance / scale
    fit = np.linalg.lstsq(design, wanted)[0]
    if fit.min() < 0:
        column = design[:, fit.argmax()]
        fit = np.eye(2)[fit.argmax()] * max(column @ wanted, 0) / (column @ column + 1e-30)
    return float(fit[0]), float(fit[1])
