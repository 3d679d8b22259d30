"""Unfinished jobs of formats 1 to 3.

They know their input by its name, its date and its two ends, hold their options as text, and have no copy of their
weights. Format 1 timed frames as their file does. Since format 2, transport streams run on one clock from zero, bare
streams have their header's rate, and the planes of a hyperstack are taken series by series. Since format 3, segments
are sealed, and every slice of a folder of stacks is denoised.
"""

from __future__ import annotations

import hashlib
import json
import struct
from bisect import bisect_left
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vdenoise.errors import Notify
from vdenoise.files import remove
from vdenoise.jobs.segments import BEGINNING, END, RECORD, Segment, SegmentWriter, segments_in
from vdenoise.media.images.stacks import StackReader
from vdenoise.media.video.even_rate import EvenRate
from vdenoise.media.video.reader import VideoReader, video_file
from vdenoise.media.video.writer import VideoWriter
from vdenoise.options import REPAIRS, Scope, flag_of
from vdenoise.weights.store import Weights

if TYPE_CHECKING:
    from vdenoise.jobs.job import Job

VERSIONS = (1, 2, 3)
_RECORD_NAME = "job.json"
_DEFAULTS = {"strength": 1.0, "keep_grain": 0.0, "regrain": 0.0, "tune": "weights", "flow": "dis", "preset": "balanced"}
_DEFAULTS |= {"model": "swift", "encoder_options": "{}"}
_SIGNATURES = {
    ".png": b"\x89P",
    ".jpg": b"\xff\xd8",
    ".jpeg": b"\xff\xd8",
    ".webp": b"RI",
    ".bmp": b"BM",
    ".exr": b"v/",
}
_SIGNATURES |= {".tif": b"II", ".tiff": b"II", ".dng": b"II"}


def set_aside(folder: Path, job: Job, weights: Weights, notify: Notify) -> list[str]:
    """How the job in `folder` differs from `job`. If it does not, its segments are moved to where `migrate` looks."""
    record = json.loads((folder / _RECORD_NAME).read_text())
    if differences := _differences(record, segments_in(folder), job, weights):
        return differences
    if reason := _why_wrong(record["format_version"], job):
        notify(f"the interrupted run {reason}, so it starts afresh.")
        for segment in segments_in(folder):
            remove(segment.path)
    elif record.get("weights") != weights.digest():
        notify("vdenoise has new weights since the interrupted run. Its frames are kept; the rest get the new.")
        remove(folder / "adapted.safetensors")
    (aside := folder / f"format-{record['format_version']}").mkdir(exist_ok=True)
    (aside / _RECORD_NAME).write_text(json.dumps(record))
    for segment in segments_in(folder):
        segment.path.replace(aside / segment.path.name)
    return []


def _fingerprint(files: list[Path]) -> str:
    digest = hashlib.sha256(
        repr([(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files]).encode()
    )
    with files[0].open("rb") as first, files[-1].open("rb") as last:
        last.seek(max(0, files[-1].stat().st_size - 2**20))
        digest.update(first.read(2**20) + last.read())
    return digest.hexdigest()


def _set_options(options: dict[str, Any]) -> dict[str, object]:
    found: dict[str, object] = {}
    for name, value in options.items():
        plain: object = str(value)
        with suppress(ValueError):
            plain = float(str(value))
        if plain not in ("None", "False", _DEFAULTS.get(name)) and name not in ("salvage", "drop_streams"):
            found[name] = plain
    return found


def _differences(record: dict[str, Any], segments: list[Segment], job: Job, weights: Weights) -> list[str]:
    given = job.options.given(Scope.PICTURE, Scope.READING, Scope.WRITING)
    given = {name: value for name, value in given.items() if name.removesuffix("_amount") not in REPAIRS}
    then, now = _set_options(record.get("options", {})), _set_options(given | job.options.repairs)
    found = [
        f"{flag_of(name)} was {then.get(name, 'not set')}" for name in then | now if then.get(name) != now.get(name)
    ]
    if not job.source.files or record.get("input") != _fingerprint(job.source.files):
        found.append("the input has another name, date or content")
    if record.get("weights") != weights.digest() and not weights.is_bundled:
        found.append("the weights have changed")
    pattern = job.outputs[0].pattern
    if pattern and (signature := _SIGNATURES.get(pattern.suffix.lower())):
        firsts = (next(segment.records(0), None) for segment in segments if _looks_whole(segment))
        found += (
            ["its frames are in another format"] if any(r and not r.data.startswith(signature) for r in firsts) else []
        )
    return found


def _why_wrong(version: int, job: Job) -> str | None:
    """The frames of some jobs would give a wrong output."""
    source, sink = job.source, job.outputs[0].sink
    if isinstance(source, StackReader) and source.series_count > 1 and version < (2 if source.is_one_file else 3):
        return "did not tell this stack's channels or slices apart"
    if isinstance(source, EvenRate):
        return "did not keep this video's uneven frames in step with its sound"
    if isinstance(sink, VideoWriter) and "dolbyvision" in sink.plan.options:
        return "left out the Dolby Vision of its frames"
    if job.info.crop and not (isinstance(sink, VideoWriter) and sink.source.width == job.info.width):
        return "left out the crop that this video asks for"
    return None


def _looks_whole(segment: Segment) -> bool:
    """All that can be known of a segment from before there were seals: its records are there, to the last byte."""
    position = 0
    size = segment.path.stat().st_size
    try:
        with segment.path.open("rb") as file:
            while position < size:
                file.seek(position)
                position += RECORD.size + sum(RECORD.unpack(file.read(RECORD.size))[-2:])
        return position == size and segment.statistics().get("frames", 0) == segment.frames
    except (struct.error, StopIteration, ValueError, TypeError):
        return False


def _sound_segments(aside: Path, version: int) -> list[Segment]:
    if version < 3:
        return list(filter(_looks_whole, segments_in(aside)))
    record = json.loads((aside / _RECORD_NAME).read_text())
    key = json.dumps({name: record[name] for name in ("input", "options")}, sort_keys=True).encode()
    return [segment for segment in segments_in(aside) if segment.is_sealed_by(key)]


def migrate(folder: Path, job: Job, writing: Callable[[int], AbstractContextManager[SegmentWriter]]) -> None:
    """Write each segment that was set aside anew. Its frames are found in the input by their number."""
    for version in (version for version in VERSIONS if (folder / f"format-{version}").is_dir()):
        aside = folder / f"format-{version}"
        video = video_file(job.source)
        is_retimed = version == 1 and video is not None and (video.is_bare or video.clock is not None)
        then = VideoReader(job.source.files[0], as_recorded=True).timeline() if is_retimed else job.timeline
        for segment in _sound_segments(aside, version):
            first, after = (bisect_left(then, time) for time in (segment.frame_range.start, segment.frame_range.end))
            is_first = segment.frame_range.start == BEGINNING
            with writing(job.timeline[first] if is_retimed and not is_first else segment.frame_range.start) as writer:
                writer.statistics = segment.statistics()
                writer.frames = segment.frames
                writer.end = segment.frame_range.end
                if is_retimed:
                    writer.end = job.timeline[after] if after < len(job.timeline) else END
                # Frames before a recording's first keyframe have times, but no pictures.
                writer.origin.times.extend(job.timeline[first:after][-segment.frames :] if segment.frames else [])
                has_a_file_each = len(job.source.files) == len(job.timeline)
                for file in job.source.files[first:after] if has_a_file_each else job.source.files:
                    job.original.note(file, writer.origin.marks)
                _copy_records(job, segment, writer, is_retimed=is_retimed)
        remove(aside)


def _copy_records(job: Job, segment: Segment, writer: SegmentWriter, *, is_retimed: bool) -> None:
    shift = 0 if job.whole.start == BEGINNING else job.whole.start
    for index, output in enumerate(job.outputs):
        records = segment.records(index)
        if is_retimed:
            sink = output.sink
            scale = job.info.time_base / sink.plan.target.time_base if isinstance(sink, VideoWriter) else 1
            old_times = sorted(record.pts for record in segment.records(index))
            new = {old: round((time - shift) * scale) for old, time in zip(old_times, writer.origin.times, strict=True)}
            duration = max(1, round(scale / (job.info.rate * job.info.time_base)))
            records = iter([replace(record, pts=new[record.pts], duration=duration) for record in records])
        writer.add(index, records)
