"""The little that FFmpeg does not tell of the boxes of an MP4 or MOV file."""

from __future__ import annotations

import struct
from pathlib import Path

_HEADER = struct.Struct(">I4sQ")


def top_level_boxes(path: Path) -> dict[bytes, range]:
    """The bytes of each kind of box, as far as the file makes sense."""
    boxes, start, length = {}, 0, path.stat().st_size
    with path.open("rb") as file:
        while start + _HEADER.size <= length:
            file.seek(start)
            size, kind, long_size = _HEADER.unpack(file.read(_HEADER.size))
            size = {0: length - start, 1: long_size}.get(size, size)
            if size < 8 or not kind.isalnum():
                break
            boxes[kind], start = range(start, start + size), start + size
    return boxes


def spatial_video_box(path: Path) -> int | None:
    """Where the name of Apple's box for stereo and projection stands, if the file has one."""
    if (index := top_level_boxes(path).get(b"moov")) is None:
        return None
    with path.open("rb") as file:
        file.seek(index.start)
        data = file.read(len(index))
    at = data.find(b"stsd")
    while at >= 4:
        if (found := data.find(b"vexu", at, at - 4 + int.from_bytes(data[at - 4 : at]))) >= 0:
            return index.start + found
        at = data.find(b"stsd", at + 1)
    return None


def drop_spatial_video_box(path: Path) -> None:
    """FFmpeg writes it beside Google's boxes. It holds less than they do, and readers let it override them."""
    if (at := spatial_video_box(path)) is not None:
        with path.open("r+b") as file:
            file.seek(at)
            file.write(b"free")
