"""Bring the segments of an unfinished job of format 1 up to date.

Format 1 timed frames as their file does. Since format 2, transport streams run on one clock from zero, bare streams
have their header's rate, and the planes of a hyperstack are taken series by series.
"""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import replace

from vdenoise.errors import Notify
from vdenoise.jobs.job import Job
from vdenoise.jobs.store import BEGINNING, END, Segment, Store
from vdenoise.media.images.stacks import StackReader
from vdenoise.media.video.reader import VideoReader
from vdenoise.media.video.writer import VideoWriter


def migrate(job: Job, old: list[Segment], store: Store, notify: Notify) -> None:
    """Write each of the `old` segments that still holds into `store`."""
    if isinstance(job.source, StackReader) and job.source.series_count > 1:
        notify("the interrupted run took this stack's channels or slices for time, so it starts afresh.")
        return
    is_retimed = isinstance(job.source, VideoReader) and job.source.is_retimed
    then = VideoReader(job.source.files[0], as_recorded=True).timeline() if is_retimed else []
    for segment in old:
        if is_retimed:
            _retime(job, segment, then, store)
        else:
            store.adopt(segment)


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
