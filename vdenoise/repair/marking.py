"""Show where the repairs changed a picture."""

from __future__ import annotations

import cv2
import numpy as np

from vdenoise.media.picture import Array

_FULLY_MARKED_CHANGE = 12 / 255
_DIMMING_FACTOR = 0.55
_BRIGHTER = np.array([1, 0.25, 0.1], np.float32)
_DARKER = np.array([0.1, 0.7, 1], np.float32)


def marked(before: Array, after: Array) -> Array:
    """(H, W, 3) RGB: the picture in dim grey, red where it was made brighter, and blue where it was made darker."""
    change = after - before
    size = np.abs(change).max(axis=2)
    grey = before.mean(axis=2, keepdims=True).clip(0, 1) * _DIMMING_FACTOR
    # A single hot pixel would be lost in a video.
    share = cv2.dilate((size / _FULLY_MARKED_CHANGE).clip(0, 1), np.ones((3, 3), np.uint8))[..., None]
    colour = np.where(cv2.blur(change.mean(axis=2), (3, 3))[..., None] >= 0, _BRIGHTER, _DARKER)
    return np.asarray(grey + (colour - grey) * share, np.float32)
