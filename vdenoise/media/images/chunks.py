"""The blocks that PNG and JPEG files hold beside their pixels. They are copied from file to file as they are."""

from __future__ import annotations

import struct
import zlib
from fractions import Fraction
from typing import NamedTuple

_PNG = b"\x89PNG\r\n\x1a\n"
_JPEG = b"\xff\xd8"
_PNG_HEADER_END = len(_PNG) + 25
_COLOUR_TYPE = 25
_OF_THE_OLD_PIXELS = (b"tRNS", b"bKGD", b"hIST", b"sBIT", b"sPLT", b"acTL", b"fcTL", b"fdAT", b"iDOT", b"caBX")
_START_OF_SCAN = 0xDA
_ADOBE = 0xEE
_COMMENT = 0xFE
_NAMES = {
    b"iCCP": "ICC profile",
    b"ICC_PROFILE": "ICC profile",
    b"XML:com.adobe.xmp": "XMP",
    b"http://ns.adobe.com/xap/1.0/": "XMP",
    b"http://ns.adobe.com/xmp/extension/": "XMP",
    b"Photoshop 3.0": "IPTC",
    b"tIME": "date",
    b"gAMA": "gamma",
    b"cHRM": "chromaticities",
    b"cICP": "colour tags",
    b"acTL": "animation",
    b"MPF": "further pictures",
    b"caBX": "content credentials",
}
_PLAIN = (b"eXIf", b"Exif", b"JFIF", b"JFXX", b"Adobe", b"pHYs", b"sRGB", *_OF_THE_OLD_PIXELS)
"""Exif is listed by its tags, and the others say nothing that a viewer would miss."""


class Chunk(NamedTuple):
    label: bytes
    """A PNG chunk's type or its text's keyword, or the word with which a JPEG segment begins."""
    whole: bytes
    can_move: bool
    """Whether it still holds for other pixels."""

    @property
    def name(self) -> str | None:
        """For a notice."""
        return _NAMES.get(self.label) or (None if self.label in _PLAIN else f"{self.label.decode('latin-1')[:30]} note")

    @property
    def exif(self) -> bytes:
        """Empty unless it is the block of Exif."""
        return {b"eXIf": self.whole[8:-4], b"Exif": self.whole[4:]}.get(self.label, b"")


def chunks_of(data: bytes) -> list[Chunk]:
    """Empty for any other kind of file."""
    return _of_png(data) if data.startswith(_PNG) else _of_jpeg(data) if data.startswith(_JPEG) else []


def _of_png(data: bytes) -> list[Chunk]:
    found = []
    at = len(_PNG)
    while at + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, at)
        if kind[:1].islower():
            whole = data[at : at + 12 + length]
            label = whole[8:].split(b"\0")[0] if kind in (b"tEXt", b"zTXt", b"iTXt") else kind
            found.append(Chunk(label, whole, kind not in _OF_THE_OLD_PIXELS))
        at = len(data) if kind == b"IEND" else at + 12 + length
    return found


def _of_jpeg(data: bytes) -> list[Chunk]:
    found = []
    at = len(_JPEG)
    while at + 4 <= len(data) and data[at] == 0xFF and (marker := data[at + 1]) != _START_OF_SCAN:
        whole = data[at : at + 2 + int.from_bytes(data[at + 2 : at + 4], "big")]
        if 0xE0 <= marker <= 0xEF or marker == _COMMENT:
            label = b"comment" if marker == _COMMENT else whole[4:].split(b"\0")[0]
            found.append(Chunk(label, whole, marker != _ADOBE and label != b"MPF"))
        at += max(len(whole), 2)
    return found


def with_pixel_aspect(bare: bytes, aspect: Fraction) -> bytes:
    """A new PNG or JPEG with the shape of its pixels noted, as FFmpeg notes it. Any other file stays as it is."""
    ratio = aspect.limit_denominator(10_000).as_integer_ratio()
    if bare.startswith(_PNG):
        body = b"pHYs" + struct.pack(">2IB", *ratio, 0)
        chunk = struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))
        return bare[:_PNG_HEADER_END] + chunk + bare[_PNG_HEADER_END:]
    if bare.startswith(_JPEG) and bare[6:10] == b"JFIF":
        return bare[:13] + struct.pack(">B2H", 0, *ratio) + bare[18:]
    return bare


def with_chunks_of(origin: bytes, bare: bytes) -> bytes | None:
    """The new file `bare` with the blocks of `origin`, or None unless both are PNG or both are JPEG."""
    kept = [chunk for chunk in chunks_of(origin) if chunk.can_move]
    if origin.startswith(_PNG) and bare.startswith(_PNG):
        # A profile for grey does not suit the RGB in which grey with alpha is written.
        is_alike = origin[_COLOUR_TYPE] & 2 == bare[_COLOUR_TYPE] & 2
        blocks = b"".join(chunk.whole for chunk in kept if is_alike or chunk.label != b"iCCP")
        return bare[:_PNG_HEADER_END] + blocks + bare[_PNG_HEADER_END:]
    if origin.startswith(_JPEG) and bare.startswith(_JPEG):
        own = sum(len(chunk.whole) for chunk in _of_jpeg(bare)) if kept else 0
        return _JPEG + b"".join(chunk.whole for chunk in kept) + bare[len(_JPEG) + own :]
    return None
