"""Read and write Exif, which is laid out like a TIFF. tifffile reads its directories, but cannot write them."""

from __future__ import annotations

import io
import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import numpy as np

_EXIF = 34665
_GPS = 34853
MAKE = 271
MODEL = 272
ORIENTATION = 274
DESCRIPTIVE = (MAKE, MODEL, ORIENTATION, 306, 315, 33432)
"""The others are the date, the artist and the copyright."""
_BIG_TIFF = b"+"
_SEARCHED_BYTES = 2**18
_POINT_INTO_THE_OLD_FILE = (37500, 40965)
"""The maker's notes, and the interoperability directory."""
_TYPES = {
    1: "u1",
    2: "u1",
    3: "u2",
    4: "u4",
    5: "2u4",
    6: "i1",
    7: "u1",
    8: "i2",
    9: "i4",
    10: "2i4",
    11: "f4",
    12: "f8",
}
_SHORT = 3
_LONG = 4
_RATIONAL = 5
_ENTRY_BYTES = 12
_MAX_VALUE_BYTES = 2**20


@dataclass(frozen=True)
class Entry:
    code: int
    kind: int
    count: int
    data: bytes
    """Little-endian."""


Directories = dict[int, list[Entry]]


def _read_directory(file: BinaryIO, order: str, offset: int) -> list[Entry]:
    file.seek(offset)
    table = file.read(_ENTRY_BYTES * struct.unpack(f"{order}H", file.read(2))[0])
    entries = []
    for code, kind, count, data in struct.iter_unpack(f"{order}HHI4s", table):
        # Type 13 is the position of another directory.
        kind = _LONG if kind == 13 else kind
        if kind not in _TYPES or (size := count * np.dtype(_TYPES[kind]).itemsize) > _MAX_VALUE_BYTES:
            continue
        if size > len(data):
            file.seek(struct.unpack(f"{order}I", data)[0])
            data = file.read(size)
        number = np.dtype(_TYPES[kind]).base
        values = np.frombuffer(data[:size], number.newbyteorder("<" if order == "<" else ">"))
        entries.append(Entry(code, kind, count, values.astype(number.newbyteorder("<")).tobytes()))
    return entries


@dataclass(frozen=True)
class Exif:
    described: list[Entry] = field(default_factory=list)
    """The tags of the first directory that describe the picture, and not how it is stored."""
    directories: Directories = field(default_factory=dict)

    @classmethod
    def of_block(cls, block: bytes) -> Exif:
        return cls._read(io.BytesIO(block.removeprefix(b"Exif\0\0")))

    @classmethod
    def of_file(cls, path: Path) -> Exif:
        """Of a TIFF or a raw file. A raw format that is not built like a TIFF has a block of Exif near its start."""
        with path.open("rb") as file:
            if (found := cls._read(file)).described or found.directories:
                return found
            file.seek(0)
            start = file.read(_SEARCHED_BYTES)
        blocks = (cls.of_block(start[mark.start() :]) for mark in re.finditer(rb"II\*\0|MM\0\*", start))
        return next((block for block in blocks if block.value(MAKE)), cls())

    @classmethod
    def _read(cls, file: BinaryIO) -> Exif:
        """Empty if it is no Exif, or is damaged."""
        head = file.read(8)
        if (order := {b"II": "<", b"MM": ">"}.get(head[:2])) is None or head[2:4].strip(b"\0") == _BIG_TIFF:
            return cls()
        try:
            first = _read_directory(file, order, struct.unpack(f"{order}I", head[4:])[0])
            directories = {
                pointer.code: [
                    entry
                    for entry in _read_directory(file, order, int.from_bytes(pointer.data, "little"))
                    if entry.code not in _POINT_INTO_THE_OLD_FILE
                ]
                for pointer in first
                if pointer.code in (_EXIF, _GPS)
            }
        except (struct.error, ValueError, OSError):
            return cls()
        return cls([entry for entry in first if entry.code in DESCRIPTIVE], directories)

    def value(self, code: int) -> bytes:
        return next((entry.data for entry in self.described if entry.code == code), b"")

    def block(self) -> bytes:
        """As PNG, JPEG and WebP hold it. Empty if there is nothing to tell."""
        nothing = b"II*\0" + struct.pack("<IHI", 8, 0, 0)
        return with_directories(nothing, self.directories, self.described) if self != Exif() else b""


@dataclass(frozen=True)
class Exposure:
    """What LibRaw tells of a file of any format. Zero is unknown."""

    seconds: float = 0.0
    f_number: float = 0.0
    iso: float = 0.0
    focal_length: float = 0.0

    def directories(self) -> Directories:
        rationals = {33434: self.seconds, 33437: self.f_number, 37386: self.focal_length}
        entries = [
            Entry(code, _RATIONAL, 1, struct.pack("<2I", round(value * 10**6), 10**6))
            for code, value in rationals.items()
            if 0 < value < 4000
        ]
        if self.iso > 0:
            entries.append(Entry(34855, _SHORT, 1, struct.pack("<H", min(round(self.iso), 65535))))
        return {_EXIF: entries} if entries else {}


def _directory_bytes(entries: list[Entry], offset: int) -> bytes:
    table, values = [], b""
    start = offset + 2 + _ENTRY_BYTES * len(entries) + 4
    for entry in sorted(entries, key=lambda entry: entry.code):
        data = entry.data
        if len(data) > 4:
            data, values = struct.pack("<I", start + len(values)), values + data + bytes(len(data) % 2)
        table.append(struct.pack("<HHI4s", entry.code, entry.kind, entry.count, data))
    return struct.pack("<H", len(entries)) + b"".join(table) + bytes(4) + values


def with_directories(tiff: bytes, directories: Directories, tags: Sequence[Entry] = ()) -> bytes:
    """A little-endian TIFF of one page with `directories` added, and those of `tags` that it does not have."""
    if not (directories or tags):
        return tiff
    (first,) = struct.unpack_from("<I", tiff, 4)
    (count,) = struct.unpack_from("<H", tiff, first)
    table = list(struct.iter_unpack("<HHI4s", tiff[first + 2 : first + 2 + _ENTRY_BYTES * count]))
    out = bytearray(tiff + bytes(len(tiff) % 2))
    for entry in (entry for entry in tags if all(entry.code != row[0] for row in table)):
        is_short = len(entry.data) <= 4
        table.append((entry.code, entry.kind, entry.count, entry.data if is_short else struct.pack("<I", len(out))))
        out += b"" if is_short else entry.data + bytes(len(entry.data) % 2)
    for code, entries in directories.items():
        table.append((code, _LONG, 1, struct.pack("<I", len(out))))
        out += _directory_bytes(entries, len(out))
    struct.pack_into("<I", out, 4, len(out))
    out += struct.pack("<H", len(table)) + b"".join(struct.pack("<HHI4s", *row) for row in sorted(table)) + bytes(4)
    return bytes(out)
