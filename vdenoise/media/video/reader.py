"""Decode a video file, from the start or from any frame."""

from __future__ import annotations

import math
import os
from bisect import bisect_left, insort
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple, cast

import av
import numpy as np
from av.container import InputContainer

from vdenoise.errors import Notify, VdenoiseError, ignore
from vdenoise.media.frames import LIMITS, MAX_PIXELS, Frame, Source
from vdenoise.media.pixels import from_av
from vdenoise.media.video.clock import Clock
from vdenoise.media.video.faults import Faults
from vdenoise.media.video.form import Form, fitting_for
from vdenoise.media.video.packets import PacketIndex, Packets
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
from vdenoise.media.video.side_data import DOLBY_VISION, kinds_in

_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
_MAY_HIDE_FRAMES = ("vp8", "mpeg4")
"""Codecs in which a sound packet need not give a frame."""
_CLOCK_RESET_SECONDS = 0.5
_REORDER = 2
"""Editors that cut without re-encoding leave a few times out of order; this many frames are held to sort them."""
_MOST_THREADS = 8
"""Each decodes a frame of its own, and takes the memory for it."""

OnDamage = Callable[[float], None]


class _Decoded(NamedTuple):
    frame: av.VideoFrame
    form: Form


class VideoReader:
    """A `Source` for a video file, or for Y4M on standard input.

    `rate` is for a bare stream. With `salvage`, a file that is cut short is read as far as it goes. With `fit`, the
    frames are brought to that width and height. `as_recorded` leaves every time as the file has it, however wrong.
    `skim` does so only where mending them would take a reading of the whole file. `for_output` is as in `insist_on`.
    """

    def __init__(
        self,
        path: Path,
        *,
        rate: Fraction | None = None,
        salvage: bool = False,
        fit: tuple[int, int] | None = None,
        stream: int | None = None,
        as_recorded: bool = False,
        skim: bool = False,
        for_output: bool = False,
        notify: Notify = ignore,
    ) -> None:
        self.path, self.notify = path, notify
        self.files = [] if path == PIPE else [path]
        self.faults = Faults(path, notify, salvage, accepts_changes=fit is not None, is_for_output=for_output)
        self._pipe = None if self.files else CountedPipe()
        container = open_input(path, self._pipe)
        video = main_stream(container, path, stream)
        self.stream_index = video.index
        self.is_bare = is_bare(container) and not as_recorded
        self.truncation = truncation(container, video, path)
        if self.truncation and not (salvage or as_recorded):
            raise VdenoiseError(
                f"{path} is truncated: {self.truncation}.\nPass --salvage to denoise what is left of it."
            )
        self.clock: Clock | None = None
        if self.files and not (as_recorded or skim):
            with open_input(path) as whole:
                self.clock = Clock.of(whole, video.index)
        decoded = self._decode(container, _pass_over if self.files else self.faults.damaged)
        if (first := next(decoded, None)) is None:
            raise VdenoiseError(f"no frame of {path} can be decoded: it is damaged, or its frames exceed {LIMITS}.")
        self.fitting = fitting_for(describe(video, first.frame, path), first.form, fit)
        self.info = self.fitting.info
        self._with_dolby_vision = first.frame
        if self.is_bare:
            rate = rate or self._rate_in_header(video)
            self.info = replace(self.info, rate=rate, time_base=1 / rate, frames=None)
        elif self.clock:
            frames = self.clock.duration * self.info.time_base * self.info.rate
            self.info = replace(self.info, frames=round(frames) or None)
        self._piped: Iterator[_Decoded] | None = None if self.files else chain([first], decoded)
        if self.files:
            container.close()

    def _rate_in_header(self, stream: av.VideoStream) -> Fraction:
        rate = stream.codec_context.framerate
        if rate and 0 < rate < MAX_RATE:
            return Fraction(rate)
        self.notify(f"{self.path} does not state its frame rate, so 25 is assumed. Pass --fps to set it.")
        return Fraction(25)

    def insist_on(self, start: float = -math.inf, end: float = math.inf) -> None:
        """In a reader `for_output`, a loss between these seconds is an error. One that the packets show is one now."""
        if not self.files:
            self.faults.watch(start, end)
            return
        # Damage shows in every frame up to the next keyframe. What lies before the first of all was never whole.
        self.faults.watch(self.packets.keyframe_before(start) if self._has_true_times else start, end)
        for seconds in self.index.damage:
            self.faults.damaged(seconds)
        forms = [form for _, form in self.index.forms]
        for seconds, form in self.index.forms:
            self.faults.changed(seconds, self.fitting.loss(form), self.fitting.size_for(forms))

    @cached_property
    def index(self) -> PacketIndex:
        return PacketIndex.of(self.path, self.stream_index, self.clock)

    @property
    def packets(self) -> Packets:
        return self.index.streams[self.stream_index]

    def frames(self, start: int | None = None) -> Iterator[Frame]:
        frames = self._frames(self._piped or self._decode_from(start), start)
        is_watched = self.faults.span and self.files and self.info.codec not in _MAY_HIDE_FRAMES
        return self._without_silent_gaps(frames, start) if is_watched and self._times else frames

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
                decoded = self._decode(container, _pass_over)
                first = next((each for each in decoded if each.frame.key_frame), None)
                if first is not None and (own := self._own_time(first.frame)) is not None and own <= time:
                    yield from self._frames(chain([first], decoded))
                    return
        yield from self.frames()

    def _frames(self, frames: Iterator[_Decoded], start: int | None = None) -> Iterator[Frame]:
        info, fitting = self.info, self.fitting
        usual = max(1, round(1 / (info.rate * info.time_base)))
        for (decoded, form), pts in self._timed(frames, usual):
            if start is not None and pts < start:
                continue
            if form != fitting.first:
                self.faults.changed(float(pts * info.time_base), fitting.loss(form), fitting.size_for([form]))
            duration = usual if self.is_bare else decoded.duration or usual
            kinds = kinds_in(decoded)
            frame = from_av(fitting.fitted(decoded, form), info, pts, duration)
            if info.dolby_vision:
                # An encoder wants it with every frame, so one that lacks it takes the last.
                decoded = self._with_dolby_vision = decoded if DOLBY_VISION in kinds else self._with_dolby_vision
                kinds |= {DOLBY_VISION}
            yield replace(frame, side_data=kinds, decoded=decoded)

    def _without_silent_gaps(self, frames: Iterator[Frame], start: int | None) -> Iterator[Frame]:
        """Some decoders skip a packet that they cannot use, and say nothing."""
        times, unit = self._times or [], self.info.time_base
        # The two fields of a frame may have a packet each.
        spare = int(bool(self.info.first_field))
        due = bisect_left(times, start) if start is not None else 0
        for frame in chain(frames, [None]):
            at = bisect_left(times, frame.pts) if frame else len(times)
            if at - due > spare:
                self.faults.damaged(float(times[at - 1] * unit))
            due = at + 1
            if frame:
                yield frame

    def _timed(self, frames: Iterator[_Decoded], usual: int) -> Iterator[tuple[_Decoded, int]]:
        """Frames with strictly rising times, which are their own wherever that is possible."""
        waiting = deque[_Decoded]()
        times = list[int]()
        latest, offset, given = None, 0, None
        for decoded in chain(frames, [None] * _REORDER):
            if decoded is not None:
                own = self._own_time(decoded.frame)
                if own is None:
                    latest = 0 if latest is None else latest + usual
                elif latest is None or (latest - own - offset) * self.info.time_base <= _CLOCK_RESET_SECONDS:
                    latest = own + offset
                elif self.packets.restarts:
                    latest, offset = latest + usual, latest + usual - own
                else:
                    # The decoder has held this frame back across damage, and its time is over.
                    self.faults.damaged(float(own * self.info.time_base))
                    continue
                waiting.append(decoded)
                insort(times, latest)
            if waiting and (decoded is None or len(waiting) > _REORDER):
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
        return self._times or self._decoded_times

    @cached_property
    def _decoded_times(self) -> list[int]:
        return [frame.pts for frame in self.frames()]

    @cached_property
    def _times(self) -> list[int] | None:
        """Frame times without decoding, if the packets' times are sound enough to seek by."""
        packets = self.packets.shown
        times = np.unique(packets.rows["pts"])
        is_sound = len(times) == len(packets) and not np.isnan(times).any() and (packets.decoding_steps > 0).all()
        return list(times.astype(np.int64).tolist()) if is_sound and self._has_true_times else None

    def _seek(self, container: InputContainer, time: int) -> None:
        """To a keyframe at or before `time`."""
        if self.clock is None:
            container.seek(time, stream=container.streams[self.stream_index])
            return
        # FFmpeg searches by the file's own times, which need not rise.
        rows = self.packets.rows
        keys = rows["position"][(rows["is_key"] == 1) & (rows["position"] > 0) & (rows["pts"] <= time)]
        container.seek(int(keys[-1]) if len(keys) else 0, unsupported_byte_offset=True)

    def _decode_from(self, start: int | None) -> Iterator[_Decoded]:
        """Decoded frames that begin at or before `start`."""
        # After a seek, an open GOP or a rough index may deliver frames from too late, so look further back each time.
        back = 1
        while start is not None and self._times and (at := bisect_left(self._times, start) - back) > 0:
            with open_input(self.path) as container:
                try:
                    self._seek(container, self._times[at])
                except av.FFmpegError:
                    break
                decoded = self._decode(container, self.faults.damaged)
                first = next((each for each in decoded if each.frame.key_frame), None)
                if first is not None and first.frame.pts is not None and first.frame.pts < start:
                    yield from chain([first], decoded)
                    return
            back *= 8
        with open_input(self.path) as container:
            yield from self._decode(container, self.faults.damaged)

    def _decode(self, container: InputContainer, damaged: OnDamage) -> Iterator[_Decoded]:
        """Every frame that can be decoded. `damaged` is told the time of each that cannot."""
        stream = cast(av.VideoStream, container.streams[self.stream_index])
        decoder = _decoder_of(stream)
        # Frames before the first keyframe lack what they refer to, which is no damage.
        seconds, end, has_begun = 0.0, 0, False
        for number, packet in enumerate(chain(self._packets_of(container, stream), [None])):
            if packet is not None:
                time = packet.dts if packet.pts is None else packet.pts
                seconds = seconds if time is None else float(time * packet.time_base)
                end = (packet.pos or 0) + packet.size
                has_begun = has_begun or (number == 0 and packet.is_keyframe)
            elif self._pipe and self._pipe.given > end > 0:
                damaged(seconds)
            try:
                frames = decoder.decode(packet)
            except av.FFmpegError:
                frames = []
                if has_begun:
                    damaged(seconds)
            for frame in frames:
                has_begun = has_begun or frame.key_frame
                if frame.is_corrupt and has_begun:
                    damaged(seconds if frame.pts is None else float(frame.pts * (stream.time_base or 0)))
                yield _Decoded(frame, Form.of(frame, decoder))

    def _packets_of(self, container: InputContainer, stream: av.VideoStream) -> Iterator[av.Packet[Any]]:
        """An error ends them. `index` tells of it."""
        packets = container.demux(stream)
        with suppress(av.FFmpegError):
            yield from (each for each in (map(self.clock.retimer(), packets) if self.clock else packets) if each.size)


def video_file(source: Source) -> VideoReader | None:
    """The reader of the file or pipe behind a source, if that is a video. A conversion has it as `video`."""
    return source if isinstance(source, VideoReader) else getattr(source, "video", None)


def _pass_over(seconds: float) -> None:
    """An `OnDamage` for a mere look at some frames."""


def _decoder_of(stream: av.VideoStream) -> av.VideoCodecContext:
    decoder = stream.codec_context
    has_alpha = "1" in (stream.metadata.get("alpha_mode"), stream.metadata.get("ALPHA_MODE"))
    if has_alpha and decoder.name in _ALPHA_DECODERS:
        decoder = cast(av.VideoCodecContext, av.CodecContext.create(_ALPHA_DECODERS[decoder.name], "r"))
    decoder.options = {"max_pixels": str(MAX_PIXELS)}
    decoder.thread_type = "AUTO"
    decoder.thread_count = min(os.cpu_count() or 1, _MOST_THREADS)
    return decoder
