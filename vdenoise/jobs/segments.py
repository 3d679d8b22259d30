"""A segment: a range of frames, encoded for every output, in a file that can tell whether it is whole.

The file is named `<start>_<end>_<frames>.segment`, after the time of its first frame and of the frame that follows it.
It holds records, each a header (`RECORD`) then data: the encoded frames, then its statistics and origin as JSON,
and last a seal. That is the SHA-256 of the job's key, of all that comes before it, and of the file's name.
"""

from __future__ import annotations

import hashlib
import json
import re
import struct
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import BinaryIO

from vdenoise.media.frames import EncodedFrame

BEGINNING = -(2**62)
END = 2**62
"""Times before and after every frame."""
RECORD = struct.Struct("<B?qqQQ")  # output, is key, pts, duration, size of data, size of extra
_STATISTICS_TAG = 255
_SEAL_TAG = 254
_ORIGIN_TAG = 253
_SEAL_BYTES = RECORD.size + hashlib.sha256().digest_size
_NAME = re.compile(r"(-?\d+)_(-?\d+)_(\d+)\.segment")


@dataclass(frozen=True, order=True)
class FrameRange:
    """The frames with start <= pts < end."""

    start: int
    end: int


@dataclass(frozen=True)
class Origin:
    """What a segment was made from."""

    times: list[int] = field(default_factory=list)
    """Of its frames, as the source gave them."""
    marks: dict[str, str] = field(default_factory=dict)
    """From `Original.note`."""


@dataclass(frozen=True)
class Segment:
    frame_range: FrameRange
    frames: int
    path: Path

    def records(self, output: int) -> Iterator[EncodedFrame]:
        with self.path.open("rb") as file:
            while header := file.read(RECORD.size):
                owner, is_key, pts, duration, size, extra = RECORD.unpack(header)
                if owner == output:
                    yield EncodedFrame(file.read(size), pts, duration, is_key, file.read(extra))
                else:
                    file.seek(size + extra, 1)

    def statistics(self) -> dict[str, float]:
        return dict(json.loads(next(self.records(_STATISTICS_TAG)).data))

    def origin(self) -> Origin:
        return Origin(**json.loads(next(self.records(_ORIGIN_TAG)).data))

    def is_sealed_by(self, key: bytes) -> bool:
        """Whether it is as the job with this `key` wrote it, under this name."""
        digest = hashlib.sha256(key)
        try:
            with self.path.open("rb") as file:
                left = self.path.stat().st_size - _SEAL_BYTES
                while left > 0 and (data := file.read(min(left, 2**20))):
                    digest.update(data)
                    left -= len(data)
                digest.update(self.path.name.encode())
                return file.read() == _seal(digest.digest())
        except OSError:
            return False


def _seal(digest: bytes) -> bytes:
    return RECORD.pack(_SEAL_TAG, True, 0, 0, len(digest), 0) + digest


def segments_in(folder: Path) -> list[Segment]:
    """In order of time. Files of any other name, such as a stray copy, do not count."""
    named = ((path, _NAME.fullmatch(path.name)) for path in folder.glob("*.segment"))
    found = [Segment(FrameRange(int(name[1]), int(name[2])), int(name[3]), path) for path, name in named if name]
    return sorted(found, key=lambda segment: segment.frame_range)


class SegmentWriter:
    def __init__(self, file: BinaryIO, key: bytes) -> None:
        self.file = file
        self.digest = hashlib.sha256(key)
        self.statistics: dict[str, float] = {}
        self.origin = Origin()
        self.frames, self.end = 0, END

    def add(self, output: int, records: Iterable[EncodedFrame]) -> None:
        for item in records:
            header = RECORD.pack(output, item.is_key, item.pts, item.duration, len(item.data), len(item.extra))
            for data in (header, item.data, item.extra):
                self.file.write(data)
                self.digest.update(data)

    def seal(self, start: int) -> str:
        """End the file, and return the name that it must be given."""
        self.add(_STATISTICS_TAG, [EncodedFrame(json.dumps(self.statistics).encode(), 0, 0)])
        self.add(_ORIGIN_TAG, [EncodedFrame(json.dumps(asdict(self.origin)).encode(), 0, 0)])
        name = f"{start}_{self.end}_{self.frames}.segment"
        self.digest.update(name.encode())
        self.file.write(_seal(self.digest.digest()))
        return name
