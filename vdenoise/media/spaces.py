"""The layouts that networks work in, and the way from any picture into them and back.

- `yuv420`: six half-size planes: the four lumas of each 2x2 cell, then U and V.
- `rgb`: three full-size planes.
- `bayer`: four half-size planes: R, G, G, B.
"""

from __future__ import annotations

from typing import Literal

import cv2
import numpy as np

from vdenoise.media.picture import RGB_TO_YUV, YUV_TO_RGB, Array, Picture, mix_planes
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


def _fine_part(plane: Array) -> Array:
    """What 4:2:0 would lose of a plane."""
    half = ((plane.shape[0] + 1) // 2, (plane.shape[1] + 1) // 2)
    return np.asarray(plane - resample(resample(plane, half), plane.shape))


def as_yuv(picture: Picture) -> Picture:
    """An RGB picture as 4:4:4, whose luma `pack` takes as it is; any other unchanged."""
    return Picture(yuv_planes(picture), "yuv") if picture.colour == "rgb" else picture


def has_mean_luma(picture: Picture, space: Space) -> bool:
    """Whether `pack` gives this picture the less noisy luma."""
    return picture.colour == "rgb" and space == "yuv420"


def pack(picture: Picture, space: Space) -> Array:
    """The picture as one (C, h, w) array of `space`.

    Red, green and blue share their finest detail but not their noise. So the finest luma of an RGB picture is
    their plain mean, which is about a fifth less noisy than the usual mix that is mostly green.
    """
    if space == "bayer":
        return unshuffle(picture.planes[0])
    if space == "rgb" and picture.colour == "rgb":
        return np.stack(picture.planes)
    luma, *chroma = yuv_planes(picture)
    if has_mean_luma(picture, space):
        luma = luma + _fine_part(MEAN_LUMA[0] * chroma[0] + MEAN_LUMA[1] * chroma[1])
    planes = [luma] if space == "rgb" else list(unshuffle(luma))
    planes += [resample(plane, planes[0].shape) for plane in chroma] or [np.zeros_like(planes[0])] * 2
    return np.stack(mix_planes(YUV_TO_RGB, tuple(planes)) if space == "rgb" else planes)


def split(packed: Array, space: Space, size: tuple[int, int]) -> tuple[Array, ...]:
    """A packed array as luma (or the mosaic) of `size`, then chroma at the resolution of the space."""
    if space == "rgb":
        return mix_planes(RGB_TO_YUV, tuple(packed))
    return (shuffle(packed[:4])[: size[0], : size[1]], *packed[4:])


def to_rgb(picture: Picture) -> Array:
    """(H, W, 3) floats, for looking at."""
    return pack(picture, "rgb").transpose(1, 2, 0)


def half_luma(packed: Array, space: Space) -> Array:
    """Brightness at half the picture's size, on which motion is estimated."""
    if space == "rgb":
        packed = unshuffle(np.tensordot(RGB_TO_YUV[0], packed, 1))
    return np.asarray((packed[0] + packed[1] + packed[2] + packed[3]) * np.float32(0.25))


def pad_to(array: Array, multiple: int) -> Array:
    """Extend (C, h, w) at the right and bottom, by reflection."""
    rows, columns = (-length % multiple for length in array.shape[1:])
    return np.pad(array, ((0, 0), (0, rows), (0, columns)), mode="reflect") if rows or columns else array
