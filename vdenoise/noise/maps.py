"""Noise maps as arrays: (bands, rows, columns), with one block for a profile that holds all over the frame."""

from __future__ import annotations

import cv2
import numpy as np

from vdenoise.media.picture import Array
from vdenoise.media.spaces import CELL, Space

BLOCK_PIXELS = 16


def block_side(space: Space) -> int:
    """The side of a map's block, in positions of `space`."""
    return BLOCK_PIXELS // CELL[space]


def crop_map(levels: Array, space: Space, corner: Array, side: int) -> Array:
    """The map of a square crop from `corner` (x, y). Both that and `side` are in positions of `space`."""
    count = max(1, round(side / block_side(space)))
    centres = (np.arange(count) + 0.5) * (side / count)
    x, y = np.meshgrid(*(((start + centres) / block_side(space) - 0.5).astype(np.float32) for start in corner))
    bands = levels.astype(np.float32, copy=False)
    return np.stack([cv2.remap(band, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE) for band in bands])
