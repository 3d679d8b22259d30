"""Hold the brightness and colour of each area to the input's.

Clipping and gamma give noise a mean of its own. A network learns to undo that, but can only guess how much there was,
so it shifts shadows and highlights by several levels. An area's mean may therefore move only as far as noise explains.
"""

from __future__ import annotations

import cv2
import numpy as np

from vdenoise.media.picture import Array

_CELL = 8
_AREAS = (64, 32)
"""Sides in pixels of luma."""
_FREE_DRIFT = 0.5 / 255
_NOISE_SIGMAS = 2.5
_ROUNDS = 3
_UNTOUCHED = 0.5 / 255
"""Where the change is smaller than this, as in black bars, the correction fades out."""


def without_drift(change: Array, broad_sigma: Array, subsampling: int = 1) -> Array:
    """A plane's `change`, less what it would shift areas by. `broad_sigma` is the map of its broadest band of noise."""
    height, width = change.shape
    cell = _CELL // subsampling
    cells = (-(-width // cell), -(-height // cell))
    means, sigma = _cell_means(change, cell), cv2.resize(broad_sigma, cells)
    correction = np.zeros_like(means)
    for side in _AREAS * _ROUNDS:
        window = side // _CELL
        limit = np.maximum(_FREE_DRIFT, _NOISE_SIGMAS * sigma / (window * cell))
        drift = cv2.blur(means - correction, (window, window))
        # The opposite anchor undoes the half cell by which an even window is off centre.
        correction += cv2.blur(drift - drift.clip(-limit, limit), (window, window), anchor=(window // 2 - 1,) * 2)
    if not correction.any():
        return change
    touched = np.minimum(cv2.blur(np.abs(change), (3, 3)) * np.float32(1 / _UNTOUCHED), 1)
    return np.asarray(change - touched * cv2.resize(correction, None, fx=cell, fy=cell)[:height, :width])


def _cell_means(plane: Array, cell: int) -> Array:
    rows, columns = (-length % cell for length in plane.shape)
    whole = cv2.copyMakeBorder(plane, 0, rows, 0, columns, cv2.BORDER_REFLECT)
    return cv2.resize(whole, None, fx=1 / cell, fy=1 / cell, interpolation=cv2.INTER_AREA)
