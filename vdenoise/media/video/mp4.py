"""Read and change the boxes of an MP4 or MOV file, for what FFmpeg does not tell or cannot write."""

from __future__ import annotations

import struct
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

_HEADER = struct.Struct(">I4sQ")
_BYTES_BEFORE_CHILDREN = {b"moov": 0, b"trak": 0, b"mdia": 0, b"minf": 0, b"stbl": 0, b"udta": 0, b"stsd": 8}
_VIDEO_ENTRY_BYTES = 78
_BYTES_MOVED_AT_ONCE = 2**22


@dataclass
class Box:
    kind: bytes
    data: bytes = b""
    """What comes before its children."""
    children: list[Box] = field(default_factory=list)
    tail: bytes = b""

    @classmethod
    def parsed(cls, kind: bytes, content: bytes, children_from: int | None = None) -> Box:
        at = _BYTES_BEFORE_CHILDREN.get(kind, children_from)
        if at is None:
            return cls(kind, content)
        box = cls(kind, content[:at])
        while 8 <= (size := int.from_bytes(content[at : at + 4])) <= len(content) - at:
            box.children.append(cls.parsed(content[at + 4 : at + 8], content[at + 8 : at + size]))
            at += size
        box.tail = content[at:]
        return box

    def __bytes__(self) -> bytes:
        content = b"".join([self.data, *map(bytes, self.children), self.tail])
        return struct.pack(">I4s", 8 + len(content), self.kind) + content

    def all(self, kind: bytes) -> list[Box]:
        return [child for child in self.children if child.kind == kind]

    def find(self, *path: bytes) -> Box | None:
        found = self.all(path[0])
        return None if not found else found[0].find(*path[1:]) if path[1:] else found[0]

    def put(self, kind: bytes, boxes: list[Box]) -> None:
        """`boxes` take the place of its children of that kind."""
        self.children = [child for child in self.children if child.kind != kind] + boxes

    def tracks(self, handler: bytes) -> list[Box]:
        """Of a movie: those of one kind, such as `vide` or `soun`."""
        return [
            trak for trak in self.all(b"trak") if (own := trak.find(b"mdia", b"hdlr")) and own.data[8:12] == handler
        ]

    def video_entry(self) -> Box | None:
        """Of a video track: its sample description, with the boxes in that as children."""
        entries = self.find(b"mdia", b"minf", b"stbl", b"stsd")
        if not (entries and entries.children):
            return None
        first = entries.children[0]
        entries.children[0] = Box.parsed(first.kind, bytes(first)[8:], _VIDEO_ENTRY_BYTES)
        return entries.children[0]


def top_level_boxes(path: Path) -> dict[bytes, range]:
    """The bytes of each kind of box, as far as the file makes sense."""
    boxes = {}
    start = 0
    length = path.stat().st_size
    with path.open("rb") as file:
        while start + _HEADER.size <= length:
            file.seek(start)
            size, kind, long_size = _HEADER.unpack(file.read(_HEADER.size))
            size = {0: length - start, 1: long_size}.get(size, size)
            if size < 8 or not kind.isalnum():
                break
            boxes[kind] = range(start, start + size)
            start = start + size
    return boxes


def read_movie(path: Path) -> Box | None:
    """The index and the tags of a file, or None if it is no MP4 or MOV."""
    if (place := top_level_boxes(path).get(b"moov")) is None:
        return None
    with path.open("rb") as file:
        file.seek(place.start + 8)
        return Box.parsed(b"moov", file.read(len(place) - 8))


def write_movie(path: Path, movie: Box) -> None:
    """Take the index from the end of a file, and put `movie` before the frames, where a web player needs it."""
    places = top_level_boxes(path)
    start, end = places[b"ftyp"].stop, places[b"moov"].start
    tables = [
        box for trak in movie.all(b"trak") if (stbl := trak.find(b"mdia", b"minf", b"stbl")) for box in stbl.children
    ]
    tables = [box for box in tables if box.kind in (b"stco", b"co64")]
    offsets = [np.frombuffer(box.data[8:], ">u4" if box.kind == b"stco" else ">u8").astype(np.uint64) for box in tables]
    is_large = end + 2 * len(bytes(movie)) >= 2**32

    def shift_by(distance: int) -> None:
        for box, own in zip(tables, offsets, strict=True):
            box.kind = b"co64" if is_large else b"stco"
            box.data = box.data[:8] + (own + distance).astype(">u8" if is_large else ">u4").tobytes()

    shift_by(0)
    shift_by(size := len(bytes(movie)))
    with path.open("r+b") as file:
        file.truncate(end + size)
        for stop in range(end, start, -_BYTES_MOVED_AT_ONCE):
            first = file.seek(max(start, stop - _BYTES_MOVED_AT_ONCE))
            data = file.read(stop - first)
            file.seek(first + size)
            file.write(data)
        file.seek(start)
        file.write(bytes(movie))
