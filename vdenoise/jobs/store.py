"""The work folder of an unfinished job: a description of the job, and its finished segments.

A segment is a file named `<start>_<end>_<frames>.segment`, after the time of its first frame and of the frame
that follows it. It holds records, each a header (`_RECORD`) then data: the encoded frames of every output,
and last the segment's statistics as JSON. It appears atomically, so whatever is there is whole.
"""

from __future__ import annotations

import json
import os
import shutil
import struct
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from filelock import FileLock, Timeout

from vdenoise.errors import Notify, VdenoiseError
from vdenoise.files import atomic, remove
from vdenoise.jobs.options import without_defaults
from vdenoise.media.frames import EncodedFrame

FORMAT_VERSION = 2
BEGINNING, END = -(2**62), 2**62
"""Times before and after every frame."""
_RECORD = struct.Struct("<B?qqQQ")  # output, is key, pts, duration, size of data, size of extra
_STATISTICS = 255


@dataclass(frozen=True, order=True)
class FrameRange:
    """The frames with start <= pts < end."""

    start: int
    end: int


@dataclass(frozen=True)
class Segment:
    frame_range: FrameRange
    frames: int
    path: Path

    def records(self, output: int) -> Iterator[EncodedFrame]:
        with self.path.open("rb") as file:
            while header := file.read(_RECORD.size):
                owner, is_key, pts, duration, size, extra = _RECORD.unpack(header)
                if owner == output:
                    yield EncodedFrame(file.read(size), pts, duration, is_key, file.read(extra))
                else:
                    file.seek(size + extra, 1)

    def statistics(self) -> dict[str, float]:
        return dict(json.loads(next(self.records(_STATISTICS)).data))


class SegmentWriter:
    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.statistics: dict[str, float] = {}
        self.frames, self.end = 0, END

    def add(self, output: int, records: Iterable[EncodedFrame]) -> None:
        for item in records:
            self.file.write(_RECORD.pack(output, item.is_key, item.pts, item.duration, len(item.data), len(item.extra)))
            self.file.write(item.data)
            self.file.write(item.extra)


@dataclass(frozen=True)
class Store:
    folder: Path

    @classmethod
    def beside(cls, output: Path) -> Store:
        output = output.resolve() if output.name in ("", "..") else output.absolute()
        return cls(output.with_name(f".{output.name[:60]}.{zlib.crc32(bytes(Path(output.name))):08x}.vdenoise"))

    @property
    def adapted_weights(self) -> Path:
        return self.folder / "adapted.safetensors"

    @contextmanager
    def claimed(self, job: dict[str, Any], output: Path, notify: Notify, *, is_bundled: bool) -> Iterator[None]:
        """Hold the folder for `job`. It is removed afterwards, unless a failure leaves segments to resume from.

        Weights that are bundled can change only by an upgrade, which must not cost the work that is done.
        """
        self.folder.mkdir(exist_ok=True)
        lock = FileLock(self.folder / "lock")
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise VdenoiseError(f"another vdenoise is already writing {output}.") from None
        is_done = False
        try:
            self._take_over(job, notify, is_bundled)
            yield
            is_done = True
        finally:
            is_spent = is_done or not (self._segments() or self._older.exists())
            if is_spent:
                self._clear()
            lock.release()
            if is_spent:
                shutil.rmtree(self.folder, ignore_errors=True)

    def _take_over(self, job: dict[str, Any], notify: Notify, is_bundled: bool) -> None:
        description = self.folder / "job.json"
        try:
            earlier = json.loads(description.read_text())
        except (OSError, ValueError):
            earlier = {}
        if earlier.get("format_version", 0) > FORMAT_VERSION:
            raise VdenoiseError(f"the unfinished job in {self.folder} is from a newer vdenoise. Upgrade, or delete it.")
        earlier["options"] = without_defaults(earlier.get("options", {}))
        if changed := [key for key in job if earlier.get(key) != job[key]]:
            is_upgrade = changed == ["weights"] and is_bundled
            if self._segments() and is_upgrade:
                notify("vdenoise has new weights since the interrupted run. Its frames are kept; the rest get the new.")
            elif self._segments():
                notify(f"the {' and '.join(changed)} changed since the interrupted run, so it starts afresh.")
            if is_upgrade:
                remove(self.adapted_weights)
            else:
                self._clear()
        if earlier.get("format_version") == 1:
            self._older.mkdir(exist_ok=True)
            for segment in self._segments():
                segment.path.replace(self._older / segment.path.name)
        with atomic(description) as partial:
            partial.write_text(json.dumps({"format_version": FORMAT_VERSION, **job}))
        for leftover in self.folder.glob(".*.part*"):
            remove(leftover)

    @property
    def _older(self) -> Path:
        return self.folder / "format-1"

    @contextmanager
    def older_segments(self) -> Iterator[list[Segment]]:
        """Those of format 1, which are set aside until the block has written them anew."""
        yield Store(self._older)._segments()
        remove(self._older)

    def adopt(self, segment: Segment) -> None:
        segment.path.replace(self.folder / segment.path.name)

    def _clear(self) -> None:
        for item in self.folder.iterdir():
            if item.name != "lock":
                remove(item)

    def _segments(self) -> list[Segment]:
        segments = []
        for path in self.folder.glob("[!.]*.segment"):
            start, end, frames = map(int, path.stem.split("_"))
            segments.append(Segment(FrameRange(start, end), frames, path))
        return sorted(segments, key=lambda segment: segment.frame_range)

    def survey(self, whole: FrameRange) -> tuple[list[Segment], list[FrameRange]]:
        """The finished segments within `whole`, in order and without overlap, and what is missing between them."""
        finished, missing, cursor = [], [], whole.start
        for segment in self._segments():
            if cursor <= segment.frame_range.start < whole.end:
                if cursor < segment.frame_range.start:
                    missing.append(FrameRange(cursor, segment.frame_range.start))
                finished.append(segment)
                cursor = segment.frame_range.end
        if cursor < whole.end:
            missing.append(FrameRange(cursor, whole.end))
        return finished, missing

    @contextmanager
    def writing(self, start: int) -> Iterator[SegmentWriter]:
        """Commit a segment from `start` to the writer's `end`, if the block succeeds."""
        draft = self.folder / f".{start}.{uuid.uuid4().hex}.part"
        try:
            with draft.open("wb") as file:
                yield (writer := SegmentWriter(file))
                writer.add(_STATISTICS, [EncodedFrame(json.dumps(writer.statistics).encode(), 0, 0)])
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.folder / f"{start}_{writer.end}_{writer.frames}.segment")
        finally:
            remove(draft)
