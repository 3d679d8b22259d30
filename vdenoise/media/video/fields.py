"""Denoise interlaced video by field.

The two fields are laid one above the other as a progressive picture, so each is only ever compared with
fields of its own parity. The lower one is upside down, which makes the seam between them continuous.
"""

from __future__ import annotations

import numpy as np

from vdenoise.media.picture import Array, Picture


def separate_fields(picture: Picture) -> Picture:
    return Picture(tuple(plane[_order(plane)] for plane in picture.planes), picture.colour)


def weave_fields(picture: Picture) -> Picture:
    return Picture(tuple(plane[np.argsort(_order(plane))] for plane in picture.planes), picture.colour)


def _order(plane: Array) -> Array:
    rows = np.arange(len(plane))
    return np.concatenate([rows[0::2], rows[1::2][::-1]])
