"""The work folder of an unfinished job: a description of the job, and its finished segments."""

from __future__ import annotations

import json
import os
import shutil
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from vdenoise.errors import Notify, VdenoiseError
from vdenoise.files import atomic, remove, shortened
from vdenoise.jobs.segments import FrameRange, Segment, SegmentWriter, segments_in
FORMAT_VERSION = 3
_OLDER_VERSIONS = (1, 2)
_NAME_BYTES = 236
"""What is left of a file name's 255 for that of the output."""


@dataclass(frozen=True)
class Store:
    folder: Path
    key: bytes = b""
    """Tells this job's segments from any other's."""

    @classmethod
    def beside(cls, output: Path, key: bytes = b"") -> Store:
        output = output.resolve() if output.name in ("", "..") else output.absolute()
        name = f".{shortened(output.name[:60], _NAME_BYTES)}.{zlib.crc32(bytes(Path(output.name))):08x}.vdenoise"
        return cls(output.with_name(name), key)

    @property
    def adapted_weights(self) -> Path:
        return self.folder / "adapted.safetensors"

    @contextmanager
    def locked(self, output: Path) -> Iterator[None]:
        """Hold the folder, which is removed afterwards unless it has segments to resume from."""
        self.folder.mkdir(exist_ok=True)
        lock = FileLock(self.folder / "lock")
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise VdenoiseError(f"another vdenoise is already writing {output}.") from None
        try:
            yield
        finally:
            is_spent = not any(self.folder.rglob("*.segment"))
            if is_spent:
                self.clear()
            lock.release()
            if is_spent:
                shutil.rmtree(self.folder, ignore_errors=True)

    def take_over(self, job: dict[str, Any], notify: Notify, *, is_bundled: bool) -> None:
        """Keep what is here only if it is of `job`.

        Weights that are bundled can change only by an upgrade, which must not cost the work that is done.
        """
        earlier, has_segments = self._description(), bool(segments_in(self.folder))
        if earlier.get("format_version", 0) > FORMAT_VERSION:
            raise VdenoiseError(f"the unfinished job in {self.folder} is from a newer vdenoise. Upgrade, or delete it.")
        changed = [key for key in job if earlier.get(key) != job[key]]
        if changed == ["weights"] and is_bundled:
            remove(self.adapted_weights)
            if has_segments:
                notify("vdenoise has new weights since the interrupted run. Its frames are kept; the rest get the new.")
        elif changed:
            self.clear()
            if has_segments:
                reason = f"the {' and '.join(changed)} changed since" if earlier else "there is no readable record of"
                notify(f"{reason} the interrupted run, so it starts afresh.")
        if earlier.get("format_version") in _OLDER_VERSIONS:
            (older := self._older(earlier["format_version"])).mkdir(exist_ok=True)
            for segment in segments_in(self.folder):
                segment.path.replace(older / segment.path.name)
        with atomic(self.folder / "job.json") as partial:
            partial.write_text(json.dumps({"format_version": FORMAT_VERSION, **job}))
        for leftover in self.folder.glob(".*.part*"):
            remove(leftover)

    def _description(self) -> dict[str, Any]:
        """Empty if it is missing or damaged."""
        try:
            found = json.loads((self.folder / "job.json").read_text())
            return {
                **found,
                "format_version": int(found["format_version"]),
                "options": found.get("options", {}),
            }
        except (OSError, ValueError, TypeError, KeyError, AttributeError, OverflowError):
            return {}

    def _older(self, version: int) -> Path:
        return self.folder / f"format-{version}"

    def older_segments(self) -> Iterator[tuple[int, list[Segment]]]:
        """Those of each older format, with its version. They are deleted when the next are asked for."""
        for version in _OLDER_VERSIONS:
            if segments := [segment for segment in segments_in(self._older(version)) if segment.looks_whole()]:
                yield version, segments
            remove(self._older(version))

    def clear(self) -> None:
        for item in self.folder.glob("*"):
            if item.name != "lock":
                remove(item)

    def discard_damaged(self, notify: Notify) -> None:
        """Read every segment through, and delete those that are not as this job wrote them."""
        if damaged := [segment for segment in segments_in(self.folder) if not segment.is_sealed_by(self.key)]:
            notify(f"{len(damaged)} stored segment(s) were damaged, so their frames are denoised again.")
        for segment in damaged:
            remove(segment.path)

    def survey(self, whole: FrameRange) -> tuple[list[Segment], list[FrameRange]]:
        """The finished segments within `whole`, in order and without overlap, and what is missing between them."""
        finished, missing, cursor = [], [], whole.start
        for segment in segments_in(self.folder):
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
                yield (writer := SegmentWriter(file, self.key))
                name = writer.seal(start)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.folder / name)
        finally:
            remove(draft)
