"""The layouts that networks work in, and what is done to the planes of a picture on the CPU.

- `yuv420`: six half-size planes: the four lumas of each 2x2 cell, then U and V.
- `rgb`: three full-size planes.
- `bayer`: four half-size planes: R, G, G, B.
"""

from __future__ import annotations

from typing import Literal

import cv2
import numpy as np

from vdenoise.media.picture import RGB_TO_YUV, YUV_TO_RGB, Array, Colour, Picture, mix_planes
from vdenoise.native.library import run, suits

Space = Literal["yuv420", "rgb", "bayer"]
CHANNELS: dict[Space, int] = {"yuv420": 6, "rgb": 3, "bayer": 4}
CELL: dict[Space, int] = {"yuv420": 2, "rgb": 1, "bayer": 2}
"""How many pixels of the picture one position of a space spans, along each side."""
MEAN_LUMA = YUV_TO_RGB[:, 1:].mean(axis=0)
"""The shares of U and V that turn luma into the plain mean of red, green and blue."""


def unshuffle(plane: Array) -> Array:
    """(H, W) to (4, H/2, W/2), repeating the last row or column of an odd size."""
    if plane.shape[0] % 2 or plane.shape[1] % 2:
        plane = np.pad(plane, ((0, plane.shape[0] % 2), (0, plane.shape[1] % 2)), mode="edge")
    if suits(plane):
        cells = np.empty((4, plane.shape[0] // 2, plane.shape[1] // 2), np.float32)
        run("unshuffle", cells.shape[1], plane, cells, cells.shape[2])
        return cells
    return np.stack([plane[0::2, 0::2], plane[0::2, 1::2], plane[1::2, 0::2], plane[1::2, 1::2]])


def shuffle(cells: Array) -> Array:
    """(4, h, w) to (2h, 2w)."""
    plane = np.empty((2 * cells.shape[1], 2 * cells.shape[2]), cells.dtype)
    if suits(cells):
        run("shuffle", cells.shape[1], cells, plane, cells.shape[2])
    else:
        plane[0::2, 0::2], plane[0::2, 1::2], plane[1::2, 0::2], plane[1::2, 1::2] = cells
    return plane


def resample(plane: Array, shape: tuple[int, ...]) -> Array:
    """Resize to (height, width): by area along a side that shrinks, bicubically along one that grows."""
    smaller = (min(plane.shape[0], shape[0]), min(plane.shape[1], shape[1]))
    if smaller != plane.shape:
        plane = cv2.resize(plane, smaller[::-1], interpolation=cv2.INTER_AREA)
    if plane.shape != tuple(shape):
        plane = cv2.resize(plane, (shape[1], shape[0]), interpolation=cv2.INTER_CUBIC)
    return plane


def yuv_planes(picture: Picture) -> tuple[Array, ...]:
    """Luma and chroma at the picture's own resolution; a grey picture has luma alone."""
    return mix_planes(RGB_TO_YUV, picture.planes) if picture.colour == "rgb" else picture.planes


def as_yuv(picture: Picture) -> Picture:
    """An RGB picture as 4:4:4, whose luma is then packed as it is; any other unchanged."""
    return Picture(yuv_planes(picture), "yuv") if picture.colour == "rgb" else picture


def has_mean_luma(colour: Colour, space: Space) -> bool:
    """Whether packing gives a picture of this kind the less noisy luma."""
    return colour == "rgb" and space == "yuv420"


def to_rgb(picture: Picture) -> Array:
    """(H, W, 3) floats, for looking at."""
    if picture.colour == "rgb":
        return picture.interleaved()
    luma, *chroma = picture.planes
    chroma = [resample(plane, luma.shape) for plane in chroma] or [np.zeros_like(luma)] * 2
    return np.stack(mix_planes(YUV_TO_RGB, (luma, *chroma)), axis=-1)
