"""The pixels of one frame, apart from any file format."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Colour = Literal["yuv", "rgb", "grey", "bayer"]

RGB_TO_YUV = np.array([[0.2126, 0.7152, 0.0722], [-0.114572, -0.385428, 0.5], [0.5, -0.454153, -0.045847]], np.float32)
"""BT.709. Noise is only separated in it, and put back through its inverse, so it suits any primaries."""
YUV_TO_RGB = np.linalg.inv(RGB_TO_YUV).astype(np.float32)


@dataclass(frozen=True)
class Picture:
    """Float32 planes, in which 0 is black and 1 is white; values beyond them are kept.

    Chroma is centred on 0 and may be smaller than luma. A `bayer` picture is one RGGB mosaic.
    """

    planes: tuple[Array, ...]
    colour: Colour

    @classmethod
    def from_rgb(cls, rgb: Array) -> Picture:
        """From (H, W, 3) floats."""
        return cls(tuple(np.ascontiguousarray(rgb.transpose(2, 0, 1), np.float32)), "rgb")

    def __call__(self) -> Picture:
        """So that it can stand wherever a picture in a compact form can."""
        return self

    @property
    def size(self) -> tuple[int, int]:
        """Height and width."""
        return self.planes[0].shape[0], self.planes[0].shape[1]

    def interleaved(self) -> Array:
        """Planes of equal size as one (H, W, C) array."""
        return np.stack(self.planes, axis=-1)


def mix_planes(matrix: Array, planes: tuple[Array, ...]) -> tuple[Array, ...]:
    """Apply a 3x3 colour matrix to three planes of equal size."""
    return tuple(row[0] * planes[0] + row[1] * planes[1] + row[2] * planes[2] for row in matrix)


def to_uint8(values: Array) -> Array:
    """Clip and round 0..1 floats."""
    return np.asarray(np.clip(values * 255 + 0.5, 0, 255), np.uint8)


PictureSource = Callable[[], Picture]
"""A picture that is made when it is asked for."""
