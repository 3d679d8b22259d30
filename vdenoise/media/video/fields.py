"""Make progressive frames of fields, by FFmpeg's filters. The denoiser does better on those than on the fields."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import chain, islice, pairwise, tee
from typing import TypeVar

import av

from vdenoise.media.frames import Frame
from vdenoise.media.pixels import from_av, planar_format, to_av
from vdenoise.media.video.combing import CYCLE, FieldOrder
from vdenoise.media.video.filters import filtered
from vdenoise.media.video.pulldown import film_frames
from vdenoise.media.video.reader import VideoReader

Item = TypeVar("Item")


@dataclass(frozen=True)
class Conversion:
    """Makes so many frames of each group of frames that it takes."""

    takes: int
    makes: int


FRAME_RATE = Conversion(1, 1)
FIELD_RATE = Conversion(1, 2)
FILM = Conversion(CYCLE, CYCLE - 1)


def _groups(items: Iterable[Item], size: int) -> Iterator[list[Item]]:
    items = iter(items)
    return iter(lambda: list(islice(items, size)), [])


class Progressive:
    """A `Source`. The frames of each group share out its time, so the sound stays in step."""

    def __init__(self, video: VideoReader, conversion: Conversion, first_field: FieldOrder) -> None:
        self.video, self.files, self.conversion, self.first_field = video, video.files, conversion, first_field
        own = video.info
        factor = Fraction(conversion.makes, conversion.takes)
        # AVI and Y4M count in frames, and so must go on doing that.
        time_base = own.time_base / (factor if own.time_base * own.rate == 1 else conversion.makes)
        frames = own.frames and math.ceil(own.frames * factor)
        self.info = replace(
            own, first_field=None, rate=own.rate * factor, time_base=time_base, frames=frames, dolby_vision=False
        )

    def timeline(self) -> list[int]:
        return self._timeline

    @cached_property
    def _timeline(self) -> list[int]:
        return [pts for group in self._times(self.video.timeline()) for pts, _ in group]

    def frames(self, start: int | None = None) -> Iterator[Frame]:
        if start is None:
            return self._converted(self.video.frames())
        # The filters look one frame back, and must find their groups where a run from the beginning does.
        group = bisect_left(self._timeline, start) // self.conversion.makes - 1
        earlier = self.video.timeline()[group * self.conversion.takes] if group > 0 else None
        return (frame for frame in self._converted(self.video.frames(earlier)) if frame.pts >= start)

    def frames_from_keyframe(self, time: int) -> Iterator[Frame]:
        own_time = math.floor(time * self.info.time_base / self.video.info.time_base)
        return self._converted(self.video.frames_from_keyframe(own_time))

    def _times(self, recorded: Iterable[int]) -> Iterator[list[tuple[int, int]]]:
        """For each group, the time and the duration of its new frames. A last group that is short keeps its number."""
        own, takes, makes = self.video.info, self.conversion.takes, self.conversion.makes
        scale, usual = own.time_base / self.info.time_base, takes / (own.rate * own.time_base)
        for group, following in pairwise(chain(_groups(recorded, takes), [[]])):
            step = (following[0] - group[0] if following else usual) / Fraction(makes)
            count = makes if len(group) == takes else len(group)
            edges = [math.floor((group[0] + at * step) * scale + Fraction(1, 2)) for at in range(count + 1)]
            yield [(start, max(1, end - start)) for start, end in pairwise(edges)]

    def _converted(self, frames: Iterator[Frame]) -> Iterator[Frame]:
        for_filters, for_times, for_side_data = tee(frames, 3)
        pictures = self._filtered(for_filters)
        times = self._times(frame.pts for frame in for_times)
        for group, own_times in zip(_groups(for_side_data, self.conversion.takes), times, strict=True):
            for at, (pts, duration) in enumerate(own_times):
                new = from_av(
                    next(pictures), self.info, pts, group[0].duration if self.conversion == FRAME_RATE else duration
                )
                # Captions must come exactly once, and cannot if frames are dropped. They are then reported as lost.
                has_side_data = at == 0 and self.conversion != FILM
                yield replace(new, side_data=group[0].side_data, decoded=group[0].decoded if has_side_data else None)

    def _filtered(self, frames: Iterator[Frame]) -> Iterator[av.VideoFrame]:
        info, parity = self.video.info, "tff" if self.first_field == "top" else "bff"
        if self.conversion == FILM:
            cycles = (group + group[-1:] * (CYCLE - len(group)) for group in _groups(frames, CYCLE))
            return film_frames(chain.from_iterable(cycles), info, parity)
        mode = "send_field" if self.conversion == FIELD_RATE else "send_frame"
        built = (to_av(frame, info, info, planar_format(info.layout)) for frame in frames)
        return filtered(built, info.rate, [f"bwdif=mode={mode}:parity={parity}"])
