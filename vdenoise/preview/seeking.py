"""Reach any time of a source without reading the whole of it."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import dropwhile

from vdenoise.media.frames import Frame, Source
from vdenoise.media.video.fields import Progressive
from vdenoise.media.video.reader import VideoReader
from vdenoise.options.values import FrameCount, Time


class Seeker:
    """Times are in seconds from the first frame, as for `run --start`."""

    def __init__(self, source: Source) -> None:
        self.source, self.info = source, source.info
        self._origin = next(source.frames()).pts
        self.frames = self.info.frames or len(source.timeline())
        self.frame_seconds = float(1 / self.info.rate)
        self.duration = self.frames * self.frame_seconds

    def seconds_of(self, time: Time) -> float:
        return time.frames * self.frame_seconds if isinstance(time, FrameCount) else time

    def time_of(self, frame: Frame) -> float:
        return float((frame.pts - self._origin) * self.info.time_base)

    def from_time(self, seconds: float, *, slack: float = 0) -> Iterator[Frame]:
        """The frames from `seconds` on, or from a keyframe up to `slack` seconds earlier, which saves decoding."""
        pts = self._origin + round(max(0, seconds) / self.info.time_base)
        if not isinstance(self.source, VideoReader | Progressive):
            return self.source.frames(pts)
        frames = self.source.frames_from_keyframe(pts)
        return dropwhile(lambda frame: self.time_of(frame) < seconds - slack - self.frame_seconds / 2, frames)
