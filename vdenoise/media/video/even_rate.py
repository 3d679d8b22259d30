"""Put the frames of a video on the even beat of a container that has only one rate, in step with their sound."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import chain, pairwise

import numpy as np

from vdenoise.errors import VdenoiseError
from vdenoise.media.frames import Frame, Source
from vdenoise.media.picture import Array
from vdenoise.media.video.reader import VideoReader
from vdenoise.media.video.side_data import DOLBY_VISION

_USUAL_RATES = sorted(
    [*map(Fraction, (24, 25, 30, 48, 50, 60, 100, 120)), *(Fraction(n, 1001) for n in (24000, 30000, 60000))]
)
_MOST_DRIFT = 0.55
"""In frames: as much as rounding to the nearest beat can move one."""
_MOST_REPEATS_A_FRAME = 10
_FREE_REPEATS = 1000


def _beats(seconds: Array, rate: Fraction) -> Array:
    """The nearest for each frame, or the next that is free."""
    nearest = np.rint(seconds * float(rate))
    numbers = np.arange(len(seconds))
    return np.asarray(np.maximum.accumulate(nearest - numbers) + numbers, np.int64)


def _drift(seconds: Array, rate: Fraction) -> float:
    """In frames."""
    return float(np.abs(_beats(seconds, rate) - seconds * float(rate)).max())


def _is_even(video: VideoReader) -> bool:
    """Whether its frames follow one another at its stated rate."""
    packets = video.packets.shown
    if video.is_bare or np.isnan(packets.ticks).any():
        return True
    seconds = np.sort(packets.starts)
    return bool(np.abs((seconds - seconds[0]) * float(video.info.rate) - np.arange(len(seconds))).max() < _MOST_DRIFT)


def _rate_for(seconds: Array, stated: Fraction) -> Fraction | None:
    """The rate of the quicker frames if that is a usual one, or else the first at which each frame has a beat."""
    quicker = 1 / np.percentile(np.diff(seconds), 20) if len(seconds) > 1 else float(stated)
    near = [rate for rate in _USUAL_RATES if abs(rate / quicker - 1) < 0.03]
    choices = [*sorted(near, key=lambda rate: _drift(seconds, rate)), stated, *_USUAL_RATES]
    return next((rate for rate in choices if _drift(seconds, rate) < 2), None)


def _repeated(frame: Frame, pts: int) -> Frame:
    """Captions must come exactly once."""
    return frame if pts == frame.pts else replace(frame, pts=pts, side_data=frame.side_data & {DOLBY_VISION})


class GapsFilled:
    """A `Source` of an even rate, in which a frame is shown again in the place of those that are lost after it."""

    def __init__(self, source: Source, video: VideoReader) -> None:
        self.source, self.video, self.files, self.info = source, video, source.files, source.info

    def timeline(self) -> list[int]:
        return self.source.timeline()

    def frames(self, start: int | None = None) -> Iterator[Frame]:
        step = 1 / (self.info.rate * self.info.time_base)
        for frame, following in pairwise(chain(self.source.frames(start), [None])):
            assert frame is not None
            for number in range(max(1, round((following.pts - frame.pts) / step)) if following else 1):
                yield _repeated(frame, frame.pts + round(number * step))


class EvenRate:
    """A `Source`. With `repeats`, a frame is shown again on each beat up to the next frame's."""

    def __init__(self, source: Source, video: VideoReader, holder: str, *, repeats: bool) -> None:
        self.source, self.video, self.files, self.repeats = source, video, source.files, repeats
        self.own_times = source.timeline()
        seconds = (np.array(self.own_times) - self.own_times[0]) * float(source.info.time_base)
        rate = _rate_for(seconds, source.info.rate)
        if rate is None or seconds[-1] * rate > _FREE_REPEATS + _MOST_REPEATS_A_FRAME * len(seconds):
            raise VdenoiseError(
                f"{holder} has one frame rate, and the frames of {video.path} are too uneven for any. Write an .mkv."
            )
        self.beats = (_beats(seconds, rate) + round(self.own_times[0] * source.info.time_base * rate)).tolist()
        self.info = replace(source.info, rate=rate, time_base=1 / rate, frames=len(self.timeline()))

    def timeline(self) -> list[int]:
        return list(range(self.beats[0], self.beats[-1] + 1)) if self.repeats else list(self.beats)

    def _beat_of(self, frame: Frame) -> int:
        return int(self.beats[max(0, bisect_right(self.own_times, frame.pts) - 1)])

    def frames(self, start: int | None = None) -> Iterator[Frame]:
        shown_then = None if start is None else self.own_times[max(0, bisect_right(self.beats, start) - 1)]
        for frame, following in pairwise(chain(self.source.frames(shown_then), [None])):
            assert frame is not None
            first = replace(frame, pts=self._beat_of(frame), duration=1)
            beats = range(first.pts, self._beat_of(following) if following and self.repeats else first.pts + 1)
            yield from (_repeated(first, beat) for beat in beats if start is None or beat >= start)


def at_one_rate(source: Source, video: VideoReader, holder: str, *, repeats: bool) -> Source:
    """Without `repeats`, the container marks a frame that is missing."""
    if video.files and not _is_even(video):
        return EvenRate(source, video, holder, repeats=repeats)
    return GapsFilled(source, video) if repeats and video.faults.accepts_damage else source
