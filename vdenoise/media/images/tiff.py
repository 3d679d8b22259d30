"""Write TIFF pages with the tags of other pages."""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import Any

import numpy as np
import tifffile

from vdenoise.media.picture import Array

OF_THE_PIXELS = {254, 255, 256, 257, 258, 259, 262, 266, 270, 273, 277, 278, 279, 282, 283, 284, 296, 305, 317, 320}
OF_THE_PIXELS |= {322, 323, 324, 325, 330, 338, 339, 347, 513, 514, 530, 531, 532, 34665, 34853, 37724}
"""Tags that tifffile writes itself, that point into the old file, or that hold its old pixels."""
DESCRIPTION = 270


def tags_of(page: tifffile.TiffPage, byte_order: str, edit: Callable[[str], str] = str) -> dict[str, Any]:
    """The settings that write a page with the description, the calibration and the other tags of `page`."""
    descriptions = [edit(str(tag.value)).encode() for tag in page.tags.getall(DESCRIPTION) or []]
    others = [_in_order(tag, byte_order) for tag in page.tags if tag.code not in OF_THE_PIXELS]
    return {
        "metadata": None,
        "description": descriptions[0] if descriptions else None,
        "software": page.software or False,
        "resolution": [page.tags.valueof(code, (1, 1)) for code in (282, 283)],
        "resolutionunit": page.resolutionunit,
        "extratags": [*((DESCRIPTION, 2, 0, text, True) for text in descriptions[1:]), *others],
    }


def _in_order(tag: tifffile.TiffTag, byte_order: str) -> tuple[Any, ...]:
    """tifffile writes a tag's bytes as they are, so they must be in the byte order of the new file."""
    code, kind, count, data, once = tag.astuple()
    if tag.parent.tiff.byteorder != byte_order and isinstance(data, bytes):
        data = np.frombuffer(data, f"u{struct.calcsize('=' + tag.dataformat[-1])}").byteswap().tobytes()
    return code, kind, count, data, once


def write_page(tiff: tifffile.TiffWriter, samples: Array, tags: dict[str, Any] | None = None) -> None:
    """Append (H, W, C) samples."""
    is_grey = samples.shape[2] == 1
    plain: dict[str, Any] = {"extrasamples": ["unassalpha"] if samples.shape[2] == 4 else None, "metadata": None}
    tiff.write(
        samples[..., 0] if is_grey else samples,
        photometric="minisblack" if is_grey else "rgb",
        compression="zlib",
        **plain | (tags or {}),
    )
