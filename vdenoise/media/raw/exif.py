"""Carry a raw file's Exif and GPS directories into a DNG. tifffile reads them, but cannot write them."""

from __future__ import annotations

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

_EXIF, _GPS = 34665, 34853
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
_SHORT, _LONG, _RATIONAL = 3, 4, 5
_ENTRY_BYTES, _MAX_VALUE_BYTES = 12, 2**20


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


def read_directories(path: Path) -> Directories:
    """Empty unless the file is built like a TIFF, as DNG and most cameras' own formats are."""
    with path.open("rb") as file:
        head = file.read(8)
        if (order := {b"II": "<", b"MM": ">"}.get(head[:2])) is None:
            return {}
        try:
            first = _read_directory(file, order, struct.unpack(f"{order}I", head[4:])[0])
            return {
                pointer.code: [
                    entry
                    for entry in _read_directory(file, order, int.from_bytes(pointer.data, "little"))
                    if entry.code not in _POINT_INTO_THE_OLD_FILE
                ]
                for pointer in first
                if pointer.code in (_EXIF, _GPS)
            }
        except (struct.error, ValueError, OSError):
            return {}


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


def with_directories(tiff: bytes, directories: Directories) -> bytes:
    """A little-endian TIFF of one page with `directories` added, and a new first directory that points to them."""
    if not directories:
        return tiff
    (first,) = struct.unpack_from("<I", tiff, 4)
    (count,) = struct.unpack_from("<H", tiff, first)
    table = list(struct.iter_unpack("<HHI4s", tiff[first + 2 : first + 2 + _ENTRY_BYTES * count]))
    out = bytearray(tiff + bytes(len(tiff) % 2))
    for code, entries in directories.items():
        table.append((code, _LONG, 1, struct.pack("<I", len(out))))
        out += _directory_bytes(entries, len(out))
    struct.pack_into("<I", out, 4, len(out))
    out += struct.pack("<H", len(table)) + b"".join(struct.pack("<HHI4s", *row) for row in sorted(table)) + bytes(4)
    return bytes(out)
