"""Decode a video file, from the start or from any frame."""

from __future__ import annotations

from bisect import bisect_left, insort
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain, pairwise
from pathlib import Path
from typing import cast

import av
from av.container import InputContainer
from av.filter import Graph

from vdenoise.errors import Notify, VdenoiseError, ignore
from vdenoise.media.frames import LIMITS, MAX_PIXELS, Frame
from vdenoise.media.pixels import from_av
from vdenoise.media.video.probe import PIPE, describe, main_stream, open_input

_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
_QUIET_SECONDS = 5
_CLOCK_RESET_SECONDS = 0.5
_REORDER = 2
"""Editors that cut without re-encoding leave a few times out of order; this many frames are held to sort them."""
Damage = Callable[[float], None]


def clock(seconds: float) -> str:
    return f"{int(seconds // 3600)}:{int(seconds // 60 % 60):02d}:{seconds % 60:05.2f}"


def drain(graph: Graph) -> Iterator[av.VideoFrame]:
    """The frames that a filter graph has ready."""
    while True:
        try:
            yield graph.vpull()
        except (av.BlockingIOError, av.EOFError):
            return


class VideoReader:
    """A `Source` for a video file, or for Y4M on standard input."""

    def __init__(self, path: Path, *, deinterlace: bool = False, notify: Notify = ignore) -> None:
        self.path, self.notify = path, notify
        self.files = [] if path == PIPE else [path]
        self._last_damage = -float("inf")
        container = open_input(path)
        stream = main_stream(container, path)
        self.stream_index = stream.index
        decoded = self._decode(container, self._damaged)
        if (first := next(decoded, None)) is None:
            raise VdenoiseError(f"no frame of {path} can be decoded: it is damaged, or its frames exceed {LIMITS}.")
        self.info = describe(stream, first, path, notify)
        self._piped = None if self.files else chain([first], decoded)
        if self.files:
            container.close()
        self._deinterlace = deinterlace and self.info.first_field
        if deinterlace:
            self.info = replace(self.info, first_field=None)

    def frames(self, start: int | None = None) -> Iterator[Frame]:
        usual = max(1, round(1 / (self.info.rate * self.info.time_base)))
        resized = False
        for decoded, pts in self._timed(self._progressive(self._piped or self._decode_from(start)), usual):
            if not resized and (decoded.width, decoded.height) != (self.info.width, self.info.height):
                resized = True
                self.notify(f"{self.path} changes size part-way; every frame is scaled to the size of the first.")
            if start is None or pts >= start:
                yield from_av(decoded, self.info, pts, decoded.duration or usual)

    def _timed(self, frames: Iterator[av.VideoFrame], usual: int) -> Iterator[tuple[av.VideoFrame, int]]:
        """Frames with strictly rising times, which are their own wherever that is possible."""
        waiting, times = deque[av.VideoFrame](), list[int]()
        latest, offset, given = None, 0, None
        for frame in chain(frames, [None] * _REORDER):
            if frame is not None:
                own = frame.pts if self._has_true_times else frame.best_effort_timestamp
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

    @property
    def _has_true_times(self) -> bool:
        # AVI stores only the order of decoding, from which FFmpeg must guess the order of display.
        return self.path.suffix.lower() != ".avi"

    def timeline(self) -> list[int]:
        return self._index or [frame.pts for frame in self.frames()]

    @cached_property
    def _index(self) -> list[int] | None:
        """Frame times without decoding, if the packets' times are sound enough to seek by."""
        with open_input(self.path) as container:
            packets_of_video = container.demux(container.streams[self.stream_index])
            try:
                packets = [(p.pts, p.dts) for p in packets_of_video if p.size and not p.is_discard]
            except av.FFmpegError:
                return None
        times = {pts for pts, _ in packets if pts is not None}
        in_order = all(a < b for a, b in pairwise(dts for _, dts in packets if dts is not None))
        return sorted(times) if len(times) == len(packets) and in_order and self._has_true_times else None

    def _decode_from(self, start: int | None) -> Iterator[av.VideoFrame]:
        """Decoded frames that begin at or before `start`."""
        # After a seek, an open GOP or a rough index may deliver frames from too late, so look further back each time.
        back = 1
        while start is not None and self._index and (at := bisect_left(self._index, start) - back) > 0:
            with open_input(self.path) as container:
                try:
                    container.seek(self._index[at], stream=container.streams[self.stream_index])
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
        seconds = 0.0
        for packet in _video_packets(container, stream, damaged):
            if packet is not None and packet.pts is not None:
                seconds = float(packet.pts * packet.time_base)
            try:
                frames = decoder.decode(packet)
            except av.FFmpegError:
                damaged(seconds)
                continue
            for frame in frames:
                if frame.is_corrupt:
                    damaged(seconds)
                yield frame

    def _damaged(self, seconds: float) -> None:
        if seconds - self._last_damage > _QUIET_SECONDS:
            self.notify(f"{self.path} is damaged near {clock(max(0, seconds))}; whatever decodes is kept.")
        self._last_damage = seconds

    def _progressive(self, frames: Iterator[av.VideoFrame]) -> Iterator[av.VideoFrame]:
        """The frames as they are, or deinterlaced one for one with their times unchanged."""
        if not self._deinterlace:
            yield from frames
            return
        graph, times = Graph(), deque[tuple[int | None, int]]()
        for number, frame in enumerate(chain(frames, [None])):
            if frame is not None:
                times.append((frame.pts, frame.duration))
                if not number:
                    source = graph.add_buffer(
                        width=frame.width, height=frame.height, format=frame.format, time_base=self.info.time_base
                    )
                    graph.link_nodes(source, graph.add("bwdif", "mode=send_frame"), graph.add("buffersink")).configure()
            graph.vpush(frame)
            for result in drain(graph):
                result.pts, result.duration = times.popleft()
                yield result


def _video_packets(
    container: InputContainer, stream: av.VideoStream, damaged: Damage
) -> Iterator[av.Packet[av.VideoStream] | None]:
    """The packets of `stream`, then None to flush its decoder."""
    # Matroska skips what it cannot parse without a word, which leaves a hole both in the file and in time.
    skips_silently = "matroska" in container.format.name
    end, seconds, reached, hole = None, 0.0, 0.0, False
    try:
        for packet in container.demux():
            if not packet.size:
                continue
            if skips_silently and packet.pos is not None:
                hole = hole or (end is not None and packet.pos - end > 256)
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
