"""The work folder of an unfinished job: a description of the job, a copy of its weights, and its finished segments."""

from __future__ import annotations

import json
import os
import shutil
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock, Timeout
from pydantic import TypeAdapter

from vdenoise.errors import Notify, VdenoiseError
from vdenoise.files import atomic, remove, shortened
from vdenoise.jobs.description import NAMES, Description
from vdenoise.jobs.originals import Original
from vdenoise.jobs.segments import FrameRange, Segment, SegmentWriter, segments_in
from vdenoise.legacy import jobs as older_jobs
from vdenoise.weights.store import Weights

if TYPE_CHECKING:
    from vdenoise.jobs.job import Job

FORMAT_VERSION = 4
_NAME_BYTES = 236
"""What is left of a file name's 255 for that of the output."""


def _hidden_name(name: str) -> str:
    return f".{shortened(name[:60], _NAME_BYTES)}.{zlib.crc32(os.fsencode(name)):08x}.vdenoise"


@dataclass(frozen=True)
class Store:
    folder: Path
    key: bytes = b""
    """Tells this job's segments from any other's."""

    @classmethod
    def beside(cls, output: Path, pattern: Path | None = None) -> Store:
        """For a file, or for a folder and the `pattern` of its files.

        It lies inside a folder that is the current one, or whose parent cannot be written.
        """
        output = output.resolve() if output.name in ("", "..") else output.absolute()
        plain = cls(output.with_name(_hidden_name(output.name)) if output.name else output)
        # Formats before 4 did not tell the patterns of one folder apart.
        earlier = plain.description()
        if plain.is_of_older_format or (pattern and earlier and earlier.settings.get(NAMES) == pattern.name):
            return plain
        name = _hidden_name(f"{output.name} {pattern.name}" if pattern else output.name)
        outside, inside = output.parent / name, output / name
        if outside.exists() or not output.is_dir():
            return cls(outside)
        is_inside = inside.exists() or output.samefile(Path()) or not os.access(output.parent, os.W_OK)
        return cls(inside if is_inside else outside)

    @property
    def adapted_weights(self) -> Path:
        return self.folder / "adapted.safetensors"

    @property
    def record(self) -> Path:
        return self.folder / "job.json"

    @property
    def has_work(self) -> bool:
        return any(self.folder.rglob("*.segment"))

    @property
    def has_own_work(self) -> bool:
        return any(segment.is_sealed_by(self.key) for segment in segments_in(self.folder))

    @contextmanager
    def locked(self, output: Path, *, is_shared: bool = False) -> Iterator[None]:
        """Hold the folder, which is removed afterwards unless it has segments to resume from.

        Only its owner can look into it, unless it `is_shared` with the workers of a cluster.
        """
        self.folder.mkdir(0o777 if is_shared else 0o700, exist_ok=True)
        lock = FileLock(self.folder / "lock")
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise VdenoiseError(f"another vdenoise is already writing {output}.") from None
        try:
            for leftover in self.folder.glob(".*.part*"):
                remove(leftover)
            yield
        finally:
            is_spent = not self.has_work
            if is_spent:
                self.clear()
            lock.release()
            if is_spent:
                shutil.rmtree(self.folder, ignore_errors=True)

    def _version(self) -> int | None:
        with suppress(OSError, ValueError, TypeError, KeyError, OverflowError):
            return int(json.loads(self.record.read_text())["format_version"])
        return None

    @property
    def is_of_older_format(self) -> bool:
        return self._version() in older_jobs.VERSIONS

    def description(self) -> Description | None:
        """None if it is missing, damaged or of an older format."""
        if (self._version() or 0) > FORMAT_VERSION:
            raise VdenoiseError(f"the unfinished job in {self.folder} is from a newer vdenoise. Upgrade, or delete it.")
        with suppress(OSError, ValueError):
            return TypeAdapter(Description).validate_python(json.loads(self.record.read_text()))
        return None

    def set_older_job_aside(self, job: Job, weights: Weights, notify: Notify) -> list[str]:
        """Returns how it differs from `job`. Only if it does not, it is made ready for `migrate`."""
        return older_jobs.set_aside(self.folder, job, weights, notify)

    def migrate(self, job: Job) -> None:
        older_jobs.migrate(self.folder, job, self.writing)

    def begin(self, description: Description, weights: Weights) -> tuple[Store, Weights]:
        """The job goes on with this copy of its weights, even after an upgrade."""
        with atomic(copy := self.folder / f"weights{weights.path.suffix}", durable=False) as partial:
            shutil.copyfile(weights.path, partial)
        with atomic(self.record) as partial:
            partial.write_text(json.dumps({"format_version": FORMAT_VERSION, **asdict(description)}))
        return replace(self, key=description.key), replace(weights, path=copy)

    def copy_of_weights(self, description: Description) -> Path | None:
        return next(
            (path for path in self.folder.glob("weights*") if Weights(path).digest() == description.weights), None
        )

    def clear(self) -> None:
        for item in self.folder.glob("*"):
            if item.name != "lock":
                remove(item)

    def changed_input(self, original: Original) -> Path | None:
        """A file that is no longer what a finished segment was made from."""
        sealed = (segment for segment in segments_in(self.folder) if segment.is_sealed_by(self.key))
        return next(filter(None, (original.first_changed(segment.origin().marks) for segment in sealed)), None)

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
