"""DPX, in which film scanners deliver. FFmpeg codes the pixels, and a source's own header is kept around them."""

from __future__ import annotations

from fractions import Fraction
from itertools import pairwise

import av

from vdenoise.media.frames import Layout

_BIG_ENDIAN, _LITTLE_ENDIAN = b"SDPX", b"XPDS"
_DATA_OFFSET, _FILE_SIZE = slice(4, 8), slice(16, 20)
_OF_THE_PIXELS = [slice(*ends) for ends in pairwise((770, 772, 776, 780))] + [slice(800, 801)]
_OF_THE_PIXELS += [slice(*ends) for ends in (*pairwise((803, 804, 806, 808)), *pairwise((812, 816, 820)))]
"""The number of elements and the size; the kind of samples; their depth, packing and encoding; their padding."""
_ELEMENT_OFFSET = slice(808, 812)
_LEAST_HEADER = 1664


def pixel_format(layout: Layout, origin: bytes) -> str:
    """In the byte order of `origin`, if that is a DPX."""
    order = "le" if origin.startswith(_LITTLE_ENDIAN) else "be"
    if layout.bits == 8:
        return "gray" if layout.colour == "grey" else "rgba" if layout.alpha else "rgb24"
    if layout.colour == "grey" or layout.alpha:
        return ("gray16" if layout.colour == "grey" else "rgba64") + order
    return ("rgb48" if layout.bits == 16 else f"gbrp{layout.bits}") + order


def encode(frame: av.VideoFrame, origin: bytes) -> bytes:
    """With the header of `origin`, if that is a DPX: its timecode, key code, transfer function and user data."""
    encoder = av.CodecContext.create("dpx", "w")
    encoder.width, encoder.height, encoder.pix_fmt = frame.width, frame.height, frame.format.name
    encoder.time_base = Fraction(1, 25)
    coded = b"".join(map(bytes, [*encoder.encode(frame), *encoder.encode(None)]))
    if origin[:4] not in (_BIG_ENDIAN, _LITTLE_ENDIAN):
        return coded

    def number(data: bytes, field: slice) -> int:
        return int.from_bytes(data[field], "big" if data.startswith(_BIG_ENDIAN) else "little")

    header, pixels = bytearray(origin[: number(origin, _DATA_OFFSET)]), coded[number(coded, _DATA_OFFSET) :]
    if len(header) < _LEAST_HEADER:
        return coded

    def store(field: slice, value: int) -> None:
        header[field] = value.to_bytes(field.stop - field.start, "big" if origin.startswith(_BIG_ENDIAN) else "little")

    for field in _OF_THE_PIXELS:
        store(field, number(coded, field))
    store(_ELEMENT_OFFSET, len(header))
    store(_FILE_SIZE, len(header) + len(pixels))
    return bytes(header) + pixels
