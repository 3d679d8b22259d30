"""False colour, for maps."""

from __future__ import annotations

import cv2
import numpy as np

from vdenoise.media.picture import Array, Picture, to_uint8


def heat_map(values: Array, width: int, height: int) -> Picture:
    """0..1 values from black through red to yellow."""
    colours = cv2.applyColorMap(to_uint8(cv2.resize(values, (width, height))), cv2.COLORMAP_INFERNO)
    return Picture.from_rgb(colours[..., ::-1].astype(np.float32) / 255)
