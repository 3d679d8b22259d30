"""One running clock for an MPEG transport or program stream, whose own can start anywhere, jump, wrap or restart.

Each stream is cut into runs, within which its times go on smoothly. Each run gets the offset that makes it follow
the one before. Video and audio that were recorded together get the same, and so stay in step.
"""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import av
from av.container import InputContainer

_TICKS_A_SECOND = 90_000
_JUMP = _TICKS_A_SECOND
"""A step forwards of more than this is a break."""
_WRAP = 2**33
_MIN_SHARED_BYTES = 0.25
_SUBTITLE_SLACK = 2 * _TICKS_A_SECOND


@dataclass
class Run:
    """Packets of one stream between two breaks. Positions are in bytes."""

    first_position: int
    last_position: int
    start: int
    end: int
    last_decoded: int
    step: int = 0
    offset: int | None = None

    def is_recorded_with(self, other: Run) -> bool:
        shared = min(self.last_position, other.last_position) - max(self.first_position, other.first_position)
        shorter = min(run.last_position - run.first_position for run in (self, other))
        return shared >= _MIN_SHARED_BYTES * shorter and min(self.end, other.end) > max(self.start, other.start)


@dataclass
class Clock:
    video_index: int
    runs: dict[int, list[Run]] = field(default_factory=dict)
    """For the video and each audio stream."""

    @classmethod
    def of(cls, container: InputContainer, video_index: int) -> Clock | None:
        """Reads the whole container. None for a format whose times can be trusted.

        A transport stream is moved to start at zero, and its gaps are closed. A program stream keeps both.
        """
        if container.format.name not in ("mpegts", "mpeg"):
            return None
        is_transport = container.format.name == "mpegts"
        clock = cls(video_index)
        clock._find_runs(container, closes_gaps=is_transport)
        if video_index not in clock.runs:
            return None
        clock._join_runs(from_zero=is_transport)
        return clock

    @property
    def duration(self) -> int:
        """Of the video, in ticks."""
        return sum(run.end - run.start for run in self.runs[self.video_index])

    @property
    def joins(self) -> list[float]:
        """The seconds, on this clock, at which one run of the video ends and another begins."""
        runs = self.runs[self.video_index]
        ends, starts = ((run.end, run) for run in runs[:-1]), ((run.start, run) for run in runs[1:])
        return [(time + (run.offset or 0)) / _TICKS_A_SECOND for time, run in (*ends, *starts)]

    def _find_runs(self, container: InputContainer, *, closes_gaps: bool) -> None:
        streams = [container.streams[self.video_index], *container.streams.audio]
        rate = getattr(streams[0], "guessed_rate", None) or Fraction(25)
        frame_ticks = round(_TICKS_A_SECOND / rate)
        positions = dict[int, int]()
        try:
            for packet in container.demux(streams):
                if packet.pts is None or not packet.size:
                    continue
                index, decoded = packet.stream.index, packet.pts if packet.dts is None else packet.dts
                position = positions[index] = positions.get(index, 0) if packet.pos is None else packet.pos
                duration = packet.duration or (frame_ticks if index == self.video_index else 0)
                runs = self.runs.setdefault(index, [])
                step = decoded - runs[-1].last_decoded if runs else -1
                # A time-lapse can have less than a frame a second.
                is_jump = closes_gaps and bool(runs) and step > _JUMP + 2 * max(duration, runs[-1].step)
                if (step < 0 or is_jump) and (not runs or position > runs[-1].last_position):
                    runs.append(Run(position, position, packet.pts, packet.pts + duration, decoded))
                    continue
                run = runs[-1]
                run.start, run.end = min(run.start, packet.pts), max(run.end, packet.pts + duration)
                run.last_position, run.last_decoded, run.step = position, decoded, step
        except av.FFmpegError:
            return  # The reader tells of the damage.

    def _join_runs(self, *, from_zero: bool) -> None:
        audio = {index: runs for index, runs in self.runs.items() if index != self.video_index}
        ends: dict[int, int] = {}
        offset = 0
        for video in self.runs[self.video_index]:
            partners = [(i, run) for i, runs in audio.items() for run in runs if run.is_recorded_with(video)]
            fresh = [(self.video_index, video), *((index, run) for index, run in partners if run.offset is None)]
            # Where the audio plays on through a gap in the video, the clock did not jump: frames were lost.
            continued = [run.offset for _, run in partners if run.offset is not None]
            if not ends:
                offset = -min(run.start for _, run in fresh) if from_zero else 0
            elif continued and video.start + continued[0] > ends[self.video_index] - _JUMP // 2:
                offset = continued[0]
            else:
                closest = max(ends[index] - run.start for index, run in fresh if index in ends)
                offset = next((o for o in (offset + _WRAP, offset - _WRAP) if abs(o - closest) < _JUMP), closest)
            for index, run in fresh:
                run.offset, ends[index] = offset, run.end + offset
        for runs in audio.values():
            self._join_rest(runs)

    def _join_rest(self, runs: list[Run]) -> None:
        """Audio that shares no time with any video follows the video around it, or else its own last run."""
        end = None
        for run in runs:
            if run.offset is None:
                near = self._video_near(run.first_position, run.start)
                is_far = not near.start - _SUBTITLE_SLACK <= run.start <= near.end + _SUBTITLE_SLACK
                run.offset = near.offset or 0
                if end is not None and (is_far or run.start + run.offset < end):
                    run.offset = end - run.start
            end = run.end + run.offset

    def _video_near(self, position: int, time: int) -> Run:
        """The run of video that a packet of another stream belongs to. Muxers let streams lead or lag a little."""
        runs = self.runs[self.video_index]
        here = _run_at(runs, position)
        nearby = [runs[index] for index in (here, here + 1, here - 1) if 0 <= index < len(runs)]
        return next((r for r in nearby if r.start - _SUBTITLE_SLACK <= time <= r.end + _SUBTITLE_SLACK), runs[here])

    def retimer(self) -> Retimer:
        return Retimer(self)

    def offset(self, index: int, position: int, time: int) -> int:
        runs = self.runs.get(index)
        return (runs[_run_at(runs, position)] if runs else self._video_near(position, time)).offset or 0


def _run_at(runs: list[Run], position: int) -> int:
    return max(0, bisect_right(runs, position, key=lambda run: run.first_position) - 1)


@dataclass
class Retimer:
    """Puts the packets of one pass through the file on the running clock."""

    clock: Clock
    positions: dict[int, int] = field(default_factory=dict)
    """Of several packets that were stored together, only the first knows its position."""

    def __call__(self, packet: av.Packet[Any]) -> av.Packet[Any]:
        index = packet.stream.index
        if packet.pos is not None:
            self.positions[index] = packet.pos
        if (time := packet.dts if packet.pts is None else packet.pts) is None:
            return packet
        offset = self.clock.offset(index, self.positions.get(index, 0), time)
        packet.pts, packet.dts = (None if stamp is None else stamp + offset for stamp in (packet.pts, packet.dts))
        return packet
