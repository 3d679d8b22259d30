"""Scene cuts and repeated frames."""

from __future__ import annotations

import cv2
import numpy as np

from vdenoise.media.picture import Array
from vdenoise.motion.flow import remap, resize_flow


def _shrink(image: Array, width: int) -> Array:
    width = min(width, image.shape[1])
    size = (width, max(1, round(image.shape[0] * width / image.shape[1])))
    return cv2.resize(image, size, interpolation=cv2.INTER_AREA).astype(np.float32)


def is_cut(current: Array, previous: Array, flow: Array) -> bool:
    """Whether two guides show different scenes: they differ at a glance, and motion does not explain it."""
    first, second = _shrink(current, 80), _shrink(previous, 80)
    if np.abs(_shrink(first - second, 12)).mean() < 4:
        return False
    # Smoothing keeps the flow from bending one scene into another, patch by patch.
    smooth = cv2.blur(resize_flow(flow, first.shape), (7, 7))
    a, b = (image - cv2.GaussianBlur(image, (0, 0), 3) for image in (first, remap(second, smooth, cv2.INTER_LINEAR)))
    # The floor makes featureless frames agree, as in a fade.
    return bool((np.mean(a * b) + 1) / (np.sqrt(np.mean(a * a) * np.mean(b * b) + 1e-6) + 1) < 0.5)


def is_repeat(current: Array, previous: Array) -> bool:
    """Whether two packed frames are one picture, noise included, but for an encoder's rounding."""
    if np.abs(current[:, ::8, ::8] - previous[:, ::8, ::8]).mean() > 0.1 / 255:
        return False
    return bool(np.abs(current - previous).max() < 3.5 / 255)
