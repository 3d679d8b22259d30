"""Decode a video file, from the start or from any frame."""

from __future__ import annotations

import os
from bisect import bisect_left, insort
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple, cast

import av
from av.container import InputContainer

from vdenoise.errors import Notify, VdenoiseError, ignore
from vdenoise.media.frames import LIMITS, MAX_PIXELS, Frame
from vdenoise.media.pixels import from_av, layout_of
from vdenoise.media.video.clock import Clock
from vdenoise.media.video.probe import (
    MAX_RATE,
    PIPE,
    CountedPipe,
    describe,
    is_bare,
    main_stream,
    open_input,
    truncation,
)
from vdenoise.media.video.side_data import kinds_in

_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
_QUIET_SECONDS = 5
_CLOCK_RESET_SECONDS = 0.5
_REORDER = 2
"""Editors that cut without re-encoding leave a few times out of order; this many frames are held to sort them."""
_MAX_BLOCK_HEADER = 256
_MOST_THREADS = 8
"""Each decodes a frame of its own, and takes the memory for it."""
Damage = Callable[[float], None]


class _PacketTime(NamedTuple):
    pts: int | None
    dts: int | None
    key_position: int | None
    """In bytes, for a keyframe."""


def timestamp(seconds: float) -> str:
    return f"{int(seconds // 3600)}:{int(seconds // 60 % 60):02d}:{seconds % 60:05.2f}"


class VideoReader:
    """A `Source` for a video file, or for Y4M on standard input.

    `rate` is for a bare stream. With `salvage`, a file that is cut short is read as far as it goes.
    `as_recorded` leaves every time as the file has it, however wrong. `skim` does so only where mending them
    would take a reading of the whole file.
    """

    def __init__(
        self,
        path: Path,
        *,
        rate: Fraction | None = None,
        salvage: bool = False,
        stream: int | None = None,
        as_recorded: bool = False,
        skim: bool = False,
        notify: Notify = ignore,
    ) -> None:
        self.path, self.notify = path, notify
        self.files = [] if path == PIPE else [path]
        self._last_damage, self._changes_told = -float("inf"), set[str]()
        self._pipe = None if self.files else CountedPipe()
        container = open_input(path, self._pipe)
        video = main_stream(container, path, stream)
        self.stream_index, self.is_bare = video.index, is_bare(container) and not as_recorded
        self.truncation = truncation(container, video, path)
        if self.truncation and not (salvage or as_recorded):
            raise VdenoiseError(
                f"{path} is truncated: {self.truncation}.\nPass --salvage to denoise what is left of it."
            )
        self.clock: Clock | None = None
        if self.files and not (as_recorded or skim):
            with open_input(path) as whole:
                self.clock = Clock.of(whole, video.index)
        self._first_form: dict[str, object] = {}
        decoded = self._decode(container, self._damaged)
        if (first := next(decoded, None)) is None:
            raise VdenoiseError(f"no frame of {path} can be decoded: it is damaged, or its frames exceed {LIMITS}.")
        self.info = describe(video, first, path, notify)
        if self.is_bare:
            rate = rate or self._rate_in_header(video)
            self.info = replace(self.info, rate=rate, time_base=1 / rate, frames=None)
        elif self.clock:
            frames = self.clock.duration * self.info.time_base * self.info.rate
            self.info = replace(self.info, frames=round(frames) or None)
        self._piped: Iterator[av.VideoFrame] | None = None if self.files else chain([first], decoded)
        if self.files:
            container.close()

    @property
    def is_retimed(self) -> bool:
        """Whether its times can differ from those that the file has."""
        return self.is_bare or self.clock is not None

    def _rate_in_header(self, stream: av.VideoStream) -> Fraction:
        rate = stream.codec_context.framerate
        if rate and 0 < rate < MAX_RATE:
            return Fraction(rate)
        self.notify(f"{self.path} does not state its frame rate, so 25 is assumed. Pass --fps to set it.")
        return Fraction(25)

    def frames(self, start: int | None = None) -> Iterator[Frame]:
        return self._frames(self._piped or self._decode_from(start), start)

    def first_frames(self, count: int) -> list[Frame]:
        """Even of a pipe, whose `frames` then still begin with them."""
        if self._piped is None:
            return list(islice(self.frames(), count))
        first = list(islice(self._piped, count))
        self._piped = chain(first, self._piped)
        return list(self._frames(iter(first)))

    def frames_from_keyframe(self, time: int) -> Iterator[Frame]:
        """The frames from a keyframe at or before `time`, found by the container's own index alone."""
        for seconds_back in () if self.is_bare else (0, 2, 16):
            with open_input(self.path) as container:
                try:
                    self._seek(container, time - round(seconds_back / self.info.time_base))
                except av.FFmpegError:
                    break
                decoded = self._decode(container, lambda seconds: None)
                first = next((frame for frame in decoded if frame.key_frame), None)
                if first is not None and (own := self._own_time(first)) is not None and own <= time:
                    yield from self._frames(chain([first], decoded))
                    return
        yield from self.frames()

    def _frames(self, frames: Iterator[av.VideoFrame], start: int | None = None) -> Iterator[Frame]:
        usual = max(1, round(1 / (self.info.rate * self.info.time_base)))
        for decoded, pts in self._timed(frames, usual):
            if start is None or pts >= start:
                duration = usual if self.is_bare else decoded.duration or usual
                yield replace(from_av(decoded, self.info, pts, duration), side_data=kinds_in(decoded), decoded=decoded)

    def _check_form(self, frame: av.VideoFrame, decoder: av.VideoCodecContext, seconds: float) -> None:
        """An output has one form throughout, which is that of the first frame."""
        layout = layout_of(frame.format.name, frame.color_range)
        form: dict[str, object] = {
            "size": f"{frame.width}x{frame.height}",
            "pixel aspect": decoder.sample_aspect_ratio or 1,
            "depth": f"{layout.bits} bits",
            "chroma format": layout.subsampling if layout.colour == "yuv" else layout.colour,
            "colour tags": (frame.colorspace, frame.color_primaries, frame.color_trc, frame.color_range),
            "scan": "interlaced" if frame.interlaced_frame else "progressive",
        }
        self._first_form = self._first_form or form
        for name, first in self._first_form.items():
            if form[name] != first and name not in self._changes_told:
                self._changes_told.add(name)
                self.notify(
                    f"{self.path} changes its {name} from {first} to {form[name]} near {timestamp(max(0, seconds))}; "
                    f"the output keeps the {name} of the first frame."
                )

    def _timed(self, frames: Iterator[av.VideoFrame], usual: int) -> Iterator[tuple[av.VideoFrame, int]]:
        """Frames with strictly rising times, which are their own wherever that is possible."""
        waiting, times = deque[av.VideoFrame](), list[int]()
        latest, offset, given = None, 0, None
        for frame in chain(frames, [None] * _REORDER):
            if frame is not None:
                own = self._own_time(frame)
                if own is None:
                    latest = 0 if latest is None else latest + usual
                else:
                    # Where recordings were joined the clock starts again; the video carries on.
                    if latest is not None and (latest - own - offset) * self.info.time_base > _CLOCK_RESET_SECONDS:
                        offset = latest + usual - own
                    latest = own + offset
                waiting.append(frame)
                insort(times, latest)
            if waiting and (frame is None or len(waiting) > _REORDER):
                given = times.pop(0) if given is None else max(given + 1, times.pop(0))
                yield waiting.popleft(), given

    def _own_time(self, frame: av.VideoFrame) -> int | None:
        if self.is_bare:
            return None
        return frame.pts if self._has_true_times else frame.best_effort_timestamp

    @property
    def _has_true_times(self) -> bool:
        # AVI stores only the order of decoding, from which FFmpeg must guess the order of display.
        return self.path.suffix.lower() != ".avi" and not self.is_bare

    def timeline(self) -> list[int]:
        return self._index or [frame.pts for frame in self.frames()]

    @cached_property
    def _index(self) -> list[int] | None:
        """Frame times without decoding, if the packets' times are sound enough to seek by."""
        packets = self._packet_times
        times = {packet.pts for packet in packets if packet.pts is not None}
        in_order = all(a < b for a, b in pairwise(packet.dts for packet in packets if packet.dts is not None))
        return sorted(times) if len(times) == len(packets) and in_order and self._has_true_times else None

    @cached_property
    def _packet_times(self) -> list[_PacketTime]:
        found = []
        with open_input(self.path) as container:
            try:
                for packet in self._retimed(container.demux(container.streams[self.stream_index])):
                    if packet.size and not packet.is_discard:
                        found.append(_PacketTime(packet.pts, packet.dts, packet.pos if packet.is_keyframe else None))
            except av.FFmpegError:
                return []
        return found

    def _retimed(self, packets: Iterator[av.Packet[Any]]) -> Iterator[av.Packet[Any]]:
        return map(self.clock.retimer(), packets) if self.clock else packets

    def _seek(self, container: InputContainer, time: int) -> None:
        """To a keyframe at or before `time`."""
        if self.clock is None:
            container.seek(time, stream=container.streams[self.stream_index])
            return
        # FFmpeg searches by the file's own times, which need not rise.
        keys = [p.key_position for p in self._packet_times if p.key_position and p.pts is not None and p.pts <= time]
        container.seek(keys[-1] if keys else 0, unsupported_byte_offset=True)

    def _decode_from(self, start: int | None) -> Iterator[av.VideoFrame]:
        """Decoded frames that begin at or before `start`."""
        # After a seek, an open GOP or a rough index may deliver frames from too late, so look further back each time.
        back = 1
        while start is not None and self._index and (at := bisect_left(self._index, start) - back) > 0:
            with open_input(self.path) as container:
                try:
                    self._seek(container, self._index[at])
                except av.FFmpegError:
                    break
                decoded = self._decode(
                    container, lambda at: self._damaged(at) if at >= start * self.info.time_base else None
                )
                first = next((frame for frame in decoded if frame.key_frame), None)
                if first is not None and first.pts is not None and first.pts < start:
                    yield from chain([first], decoded)
                    return
            back *= 8
        with open_input(self.path) as container:
            yield from self._decode(container, self._damaged)

    def _decode(self, container: InputContainer, damaged: Damage) -> Iterator[av.VideoFrame]:
        """Every frame that can be decoded. `damaged` is told the time of each that cannot."""
        stream = cast(av.VideoStream, container.streams[self.stream_index])
        decoder = stream.codec_context
        if (
            "1" in (stream.metadata.get("alpha_mode"), stream.metadata.get("ALPHA_MODE"))
            and decoder.name in _ALPHA_DECODERS
        ):
            decoder = cast(av.VideoCodecContext, av.CodecContext.create(_ALPHA_DECODERS[decoder.name], "r"))
        decoder.options = {"max_pixels": str(MAX_PIXELS)}
        decoder.thread_type, decoder.thread_count = "AUTO", min(os.cpu_count() or 1, _MOST_THREADS)
        seconds, end = 0.0, 0
        for packet in _video_packets(container, self._retimed(container.demux()), stream, damaged):
            if packet is not None and packet.pts is not None:
                seconds, end = float(packet.pts * packet.time_base), (packet.pos or 0) + packet.size
            elif packet is None and self._pipe and self._pipe.given > end > 0:
                self.notify("the input ends within a frame, which is left out.")
            try:
                frames = decoder.decode(packet)
            except av.FFmpegError:
                damaged(seconds)
                continue
            for frame in frames:
                if frame.is_corrupt:
                    damaged(seconds)
                self._check_form(frame, decoder, seconds)
                yield frame

    def _damaged(self, seconds: float) -> None:
        if seconds - self._last_damage > _QUIET_SECONDS:
            self.notify(f"{self.path} is damaged near {timestamp(max(0, seconds))}; whatever decodes is kept.")
        self._last_damage = seconds


def _video_packets(
    container: InputContainer, packets: Iterator[av.Packet[Any]], stream: av.VideoStream, damaged: Damage
) -> Iterator[av.Packet[av.VideoStream] | None]:
    """The packets of `stream`, then None to flush its decoder."""
    # Matroska skips what it cannot parse without a word, which leaves a hole both in the file and in time.
    skips_silently = "matroska" in container.format.name
    end, seconds, reached, hole = None, 0.0, 0.0, False
    try:
        for packet in packets:
            if not packet.size:
                continue
            if skips_silently and packet.pos is not None:
                hole = hole or (end is not None and packet.pos - end > _MAX_BLOCK_HEADER)
                # Laced packets all give the position of their block.
                end = max(end or 0, packet.pos) + packet.size + sum(side.data_size for side in packet.iter_sidedata())
            if packet.pts is not None:
                reached = max(reached, float((packet.pts + (packet.duration or 0)) * packet.time_base))
            if packet.stream.index == stream.index:
                if packet.is_corrupt or hole:
                    damaged(seconds)
                hole = False
                seconds = seconds if packet.pts is None else float(packet.pts * packet.time_base)
                yield cast("av.Packet[av.VideoStream]", packet)
    except av.FFmpegError:
        damaged(seconds)
    else:
        stated = (container.duration or 0) / av.time_base
        if skips_silently and stated - reached > 0.2 + 2 / float(stream.guessed_rate or 25):
            damaged(seconds)
    yield None
