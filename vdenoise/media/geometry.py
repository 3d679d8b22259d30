"""Between the pixels of a frame as it is stored, and those of the picture as a player shows it."""

from __future__ import annotations

import math

import numpy as np

from vdenoise.media.frames import Crop, VideoInfo
from vdenoise.media.picture import Array, Picture

Box = tuple[slice, slice]
"""Rows and columns."""


def to_shown(info: VideoInfo) -> tuple[Array, tuple[int, int]]:
    """The 3x3 matrix that takes a stored (x, y, 1) to the shown one; and the shown width and height.

    A player crops the frame, stretches its shorter pixel side, and turns it.
    """
    crop = info.crop or Crop(0, 0, 0, 0)
    aspect = float(info.pixel_aspect or 1)
    display = info.display_matrix or (1, 0, 0, 0, 1)
    turn = np.rint(np.array([display[0:2], display[3:5]]).T / (math.hypot(*display[:2]) or 1))
    linear = (turn if abs(np.linalg.det(turn)) == 1 else np.eye(2)) * [max(1, aspect), max(1, 1 / aspect)]
    corners = linear @ [[crop.left, info.width - crop.right], [crop.top, info.height - crop.bottom]]
    width, height = np.rint(np.ptp(corners, axis=1)).astype(int).tolist()
    return np.vstack([np.column_stack([linear, -corners.min(axis=1)]), [0, 0, 1]]), (width, height)


def stored_box(info: VideoInfo, x: int, y: int, width: int, height: int) -> Box:
    """Of a rectangle in the shown picture."""
    corners = np.linalg.solve(to_shown(info)[0], [[x, x + width], [y, y + height], [1, 1]])
    columns, rows = (slice(max(0, round(min(ends))), round(max(ends))) for ends in corners[:2].tolist())
    return rows, columns


def part_of_plane(plane: Array, size: tuple[int, ...], box: Box) -> Array:
    """`box` is in a picture of `size`, of which the plane may have fewer samples."""
    steps = (round(whole / own) for whole, own in zip(size, plane.shape, strict=True))
    rows, columns = (slice(side.start // step, -(-side.stop // step)) for side, step in zip(box, steps, strict=True))
    return plane[rows, columns].copy()


def part_of(picture: Picture, box: Box) -> Picture:
    return Picture(tuple(part_of_plane(plane, picture.size, box) for plane in picture.planes), picture.colour)
