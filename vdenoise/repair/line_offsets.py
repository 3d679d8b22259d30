"""Find the offsets of a sensor's rows and columns in the mean of many frames.

An offset runs through the whole frame. A sensor that has any has them on most of its lines, each independent of the
next, so their spectrum is flat. That of a curtain or a fence has peaks.
"""

from __future__ import annotations

import cv2
import numpy as np

from vdenoise.media.picture import Array
from vdenoise.repair.frames import robust_sigma

_BANDS = 8
_MOST_ROWS = 320
_LEAST_OFFSET = 0.25 / 255
_EDGE_SIGMAS = 3.5
_BRIGHTNESS_LEVELS = 6
_ZIGZAG_COLUMNS = 16
_ZIGZAG_ROWS = 25
_MOST_OF_THE_FLOOR = 4
"""A camera softens the offsets, so at some wavelengths they have this many times their usual power."""


def line_offsets(mean: Array, brightness: Array, amount: float) -> Array:
    lines = _column_offsets(mean, amount) + _column_offsets(np.ascontiguousarray(mean.T), amount)[:, None]
    # Black bars have no offsets.
    lines *= np.outer(*(np.ptp(mean, axis=axis) > 1e-4 for axis in (1, 0)))
    return _by_brightness(lines, mean, brightness) if lines.any() else lines


def _without_peaks(step: Array) -> tuple[Array, float]:
    """The steps from column to column without what stands out of their spectrum, and the variance of its floor."""
    frequencies = np.fft.rfftfreq(len(step))
    tapered = np.abs(np.fft.rfft(step * np.hanning(len(step)))) ** 2 / np.sum(np.hanning(len(step)) ** 2)
    power = tapered / (np.square(2 * np.sin(np.pi * frequencies)) + 0.01)
    floor = np.median(power[frequencies > 0.1]) / np.log(2)
    around = cv2.blur(power[None], (7, 1))[0]
    kept = np.minimum(1, _MOST_OF_THE_FLOOR * floor / (around + 1e-20))
    return np.fft.irfft(np.fft.rfft(step) * kept, len(step)), float(floor)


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
    is_edge = np.abs(step) > _EDGE_SIGMAS * np.sqrt(max(0, shared - apart))
    step, floor = _without_peaks(np.where(is_edge, 0, step))
    variance = min((shared - apart) / 2, 2 * floor)
    if variance < (_LEAST_OFFSET / max(1, amount)) ** 2 or shared < 2.2 * apart:
        return np.zeros(width, np.float32)
    weights = variance / (doubt + np.median(doubt) / 2 + 0.02 * variance)
    weights[is_edge] = 0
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


def _by_brightness(offsets: Array, mean: Array, brightness: Array) -> Array:
    """`offsets` as strong as they are at each brightness: a camera's tone curve raises them in the shadows."""
    fine, seen = (plane - cv2.blur(plane, (7, 7)) for plane in (offsets, mean))
    fine, seen = fine[::3].ravel(), seen[::3].ravel()
    edges = np.quantile(brightness[::7, ::7], np.linspace(0, 1, 2 * _BRIGHTNESS_LEVELS + 1))
    bins = np.searchsorted(edges[2:-1:2], brightness[::3].ravel())
    limit = 6 * fine.std() + 3 * robust_sigma(seen[::7])
    shown, whole = (np.bincount(bins, fine * other, _BRIGHTNESS_LEVELS) for other in (seen.clip(-limit, limit), fine))
    gains = ((shown + 1e-9) / (whole + 1e-9)).clip(0, 3)
    # Small differences are the picture's.
    gains = np.where(np.abs(gains - 1) < 0.15, 1, gains)
    return np.asarray(offsets * np.interp(brightness, edges[1::2], gains), np.float32)


def _zigzag(plane: Array) -> Array:
    """How much brighter the even columns are than the odd ones beside them, halved, at each pixel."""
    return np.asarray(cv2.filter2D(plane, -1, np.array([[-0.25, 0.5, -0.25]])) * _even_and_odd(plane))


def _even_and_odd(plane: Array) -> Array:
    return np.resize(np.array([1, -1], np.float32), plane.shape[1])


def columns_alternate(mean: Array, amount: float) -> bool:
    """Whether even and odd columns differ over most of the frame, as two amplifiers make them do, and no lens can."""
    columns = np.median(_zigzag(mean), axis=0)
    stretches = columns[: len(columns) // _ZIGZAG_COLUMNS * _ZIGZAG_COLUMNS].reshape(-1, _ZIGZAG_COLUMNS)
    least = np.maximum(stretches.std(axis=1), _LEAST_OFFSET / max(1, amount))
    return bool(2 * np.sum(np.abs(stretches.mean(axis=1)) > least) > len(stretches) > 1)


def alternation(plane: Array) -> Array:
    """The offsets of its even and odd columns. They follow the gain and the light, so each frame has its own."""
    return np.asarray(cv2.blur(_zigzag(plane), (_ZIGZAG_COLUMNS + 1, _ZIGZAG_ROWS)) * _even_and_odd(plane))
