"""Find the frames that a user's times stand for. Seconds count from the first frame."""

from __future__ import annotations

import math
from bisect import bisect_left
from pathlib import Path

from vdenoise.errors import VdenoiseError
from vdenoise.media.frames import Source
from vdenoise.media.video.timecode import timestamp
from vdenoise.options.values import FrameCount, Time


class FrameTimes:
    """Its results are in the source's time base. A pipe's frames are at 0, 1, 2 and so on."""

    def __init__(self, source: Source, name: Path) -> None:
        self.unit, self.name = source.info.time_base, name
        self.timeline = source.timeline() if source.files else None
        self.origin = self.timeline[0] if self.timeline else 0

    def after(self, length: Time, start: int) -> int | None:
        """The time that lies `length` after `start`, or None if the video does not have so many frames."""
        if not isinstance(length, FrameCount):
            return start + max(int(length > 0), math.ceil(length / self.unit - 1e-6))
        if self.timeline is None:
            return start + length.frames
        number = bisect_left(self.timeline, start) + length.frames
        return self.timeline[number] if number < len(self.timeline) else None

    def first_from(self, time: Time, flag: str) -> int:
        """The time of the first frame at or after `time`."""
        tick = self.after(time, self.origin)
        if self.timeline is None:
            return tick or 0
        if tick is None or tick > self.timeline[-1]:
            last = timestamp(float((self.timeline[-1] - self.origin) * self.unit))
            raise VdenoiseError(f"{flag} is beyond the last frame of {self.name}, which is at {last}.")
        return self.timeline[bisect_left(self.timeline, tick)]
