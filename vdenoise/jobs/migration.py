"""Bring the segments of an unfinished job of an older format up to date.

Format 1 timed frames as their file does. Since format 2, transport streams run on one clock from zero, bare streams
have their header's rate, and the planes of a hyperstack are taken series by series. Since format 3,
segments are sealed, and every slice of a folder of stacks is denoised.
"""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import replace

from vdenoise.errors import Notify
from vdenoise.jobs.job import Job
from vdenoise.jobs.segments import BEGINNING, END, Segment
from vdenoise.jobs.store import Store
from vdenoise.media.images.stacks import StackReader
from vdenoise.media.video.fields import video_file
from vdenoise.media.video.reader import VideoReader
from vdenoise.media.video.writer import VideoWriter


def migrate(job: Job, store: Store, notify: Notify) -> None:
    """Write each older segment that still holds anew."""
    source, video = job.source, video_file(job.source)
    for version, segments in store.older_segments():
        if isinstance(source, StackReader) and source.series_count > 1 and (version == 1 or not source.is_one_file):
            notify("the interrupted run did not tell this stack's channels or slices apart, so it starts afresh.")
            continue
        is_retimed = version == 1 and video is not None and video.is_retimed
        then = VideoReader(source.files[0], as_recorded=True).timeline() if is_retimed else []
        for segment in segments:
            if is_retimed:
                _retime(job, segment, then, store)
            else:
                _copy(job, segment, store)


def _copy(job: Job, segment: Segment, store: Store) -> None:
    with store.writing(segment.frame_range.start) as writer:
        for index in range(len(job.outputs)):
            writer.add(index, segment.records(index))
        writer.statistics, writer.frames, writer.end = segment.statistics(), segment.frames, segment.frame_range.end


def _retime(job: Job, segment: Segment, then: list[int], store: Store) -> None:
    first = bisect_left(then, segment.frame_range.start)
    times = job.timeline[first : first + segment.frames]
    shift = 0 if job.whole.start == BEGINNING else job.whole.start
    with store.writing(BEGINNING if segment.frame_range.start == BEGINNING else job.timeline[first]) as writer:
        for index, output in enumerate(job.outputs):
            scale = output.sink.time_scale if isinstance(output.sink, VideoWriter) else 1
            old_times = sorted(record.pts for record in segment.records(index))
            new_times = {old: round((new - shift) * scale) for old, new in zip(old_times, times, strict=True)}
            duration = max(1, round(scale / (job.info.rate * job.info.time_base)))
            writer.add(index, (replace(r, pts=new_times[r.pts], duration=duration) for r in segment.records(index)))
        writer.statistics, writer.frames = segment.statistics(), segment.frames
        following = first + segment.frames
        writer.end = job.timeline[following] if following < len(job.timeline) else END
