"""Everything in a file other than the video being denoised: audio, subtitles, attachments, data, tags and chapters."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import av
import numpy as np
from av.container import InputContainer, OutputContainer
from av.stream import Disposition, Stream

from vdenoise.errors import Notify, VdenoiseError
from vdenoise.media.video.containers import ONE_RATE, QUICKTIME, muxer_options, open_output, trial_output
from vdenoise.media.video.probe import open_input
from vdenoise.media.video.reader import VideoReader
from vdenoise.media.video.remux import LEAST_GAP_SECONDS, Packet, Remuxer, audio_converter, copier, text_converter
from vdenoise.media.video.tags import kept_tags
from vdenoise.media.video.timecode import later_timecode

Transfer = Literal["copy", "attach", "convert", "fill"]
"""`fill` converts sound, and puts silence in its gaps."""

_AUDIO_CODECS = {
    "webm": "libopus",
    "matroska": "flac",
    "avi": "pcm_s16le",
    "mxf": "pcm_s24le",
    "vob": "ac3",
    "mpeg": "ac3",
}
_REMEDY = "Write an .mkv (for a folder of videos, pass --suffix .mkv), or pass --drop-streams."
_USUAL_SAMPLES_A_SECOND = 48_000
_BITS_A_SECOND_A_CHANNEL = 96_000
_TEXT_CODECS = {"webm": "webvtt", "matroska": "ass", **dict.fromkeys(QUICKTIME, "mov_text")}
_PRIMING_SECONDS = Fraction(1, 20)
"""A decoder needs the sound of so long before the first that is heard."""
_TIMED_TEXT = ("subrip", "ass", "ssa", "webvtt", "mov_text", "text")


@dataclass(frozen=True)
class Section:
    """The part of a video to keep, in seconds on its own clock. It is moved to start at zero."""

    start: Fraction
    end: Fraction | None

    @property
    def seconds(self) -> tuple[float, float]:
        return float(self.start), math.inf if self.end is None else float(self.end)


def _is_cover(stream: Stream) -> bool:
    return Disposition.attached_pic in stream.disposition


def _codec_name(stream: Stream) -> str:
    return str(
        stream.codec_context.codec.canonical_name
        if stream.codec_context
        else getattr(stream, "name", None) or "unknown"
    )


def kind_of(stream: Stream) -> str:
    if _is_cover(stream):
        return "cover art"
    return "subtitles" if stream.type == "subtitle" else stream.type


def is_made_by_muxer(stream: Stream, container: InputContainer) -> bool:
    """Timecode and chapter tracks, which a muxer makes anew from the tag and the chapters."""
    if stream.type != "data":
        return False
    chapters = len(container.chapters())
    return "timecode" in stream.metadata or (_codec_name(stream) == "bin_data" and 0 < chapters == stream.frames)


class AuxStreams:
    """Plans, before any work, how each other stream of `source` gets into a `muxer` file; later, takes them there."""

    def __init__(self, video: VideoReader, muxer: str, section: Section | None = None) -> None:
        self.source, self.video_index, self.clock = video.path, video.stream_index, video.clock
        self.muxer, self.section, self.video = muxer, section, video
        self.left_out: set[int] = set()
        self.ways: dict[int, Transfer] = {}
        self.options: dict[str, str] = {}

    @cached_property
    def shift(self) -> Fraction:
        """The seconds of the source that are at zero in the output."""
        if self.section:
            return self.section.start
        return next(self.video.frames()).pts * self.video.info.time_base if self.muxer in ONE_RATE else Fraction(0)

    def plan(self, output: Path, *, drop: bool, notify: Notify) -> None:
        with open_input(self.source) as container:
            for stream in container.streams:
                if stream.index == self.video_index or is_made_by_muxer(stream, container):
                    continue
                kind = kind_of(stream)
                what = f"the {_codec_name(stream)} {kind} of {self.source} (stream {stream.index})"
                way = next((way for way in self._possible(stream, container) if self._works(stream.index, way)), None)
                if way is None and stream.type in ("audio", "subtitle") and not drop:
                    raise VdenoiseError(f"{output} cannot hold {what}.\n{_REMEDY}")
                if way is None:
                    notify(f"{output} cannot hold {what}, which is left out.")
                    self.left_out.add(stream.index)
                    continue
                self.ways[stream.index] = way
                if way == "fill" and not _codec_name(stream).startswith("pcm_"):
                    notify(f"{output} cannot hold the gaps in {what}, so it is converted to {self._new_codec(stream)}.")
                elif way == "convert":
                    notify(f"{output} cannot hold {what} as it is, so it is converted to {self._new_codec(stream)}.")
                elif kind == "video":
                    notify(f"{what} is copied as it is; only stream {self.video_index} is denoised. See --stream.")
            self._plan_loops(container)

    def _plan_loops(self, container: InputContainer) -> None:
        if self.muxer == container.format.name == "gif":
            with self.source.open("rb") as file:
                loop = re.search(rb"\x21\xff\x0b(?:NETSCAPE2.0|ANIMEXTS1.0)\x03\x01(..)", file.read(2**16), re.DOTALL)
            # FFmpeg's -1 plays it once, and 0 for ever.
            self.options["loop"] = str(int.from_bytes(loop[1], "little") if loop else -1)

    def _tags(self, tags: dict[str, str]) -> dict[str, str]:
        """In a section each frame keeps the timecode that it had."""
        kept = dict(tags)
        for key in (key for key in kept if key.lower() == "timecode" and self.section):
            assert self.section is not None
            info = self.video.info
            frames = round((self.section.start - self.video.timeline()[0] * info.time_base) * info.rate)
            kept[key] = later_timecode(kept[key], frames, info.rate)
        return kept

    def _possible(self, stream: Stream, container: InputContainer) -> list[Transfer]:
        if _is_cover(stream):
            return ["attach"] if self.muxer == "matroska" else ["copy"] if self.muxer in ("mp4", "ipod") else []
        if stream.type == "attachment":
            return ["copy"] if self.muxer == "matroska" else []
        if stream.type == "data":
            is_same_family = self.muxer in container.format.name.split(",") and self.muxer not in ("mpeg", "mxf")
            return ["copy"] if is_same_family and _codec_name(stream) != "unknown" else []
        if stream.codec_context is None or self.muxer in ("gif", "apng", "yuv4mpegpipe"):
            return []
        if stream.type == "subtitle":
            # MPEG containers take any codec, as private data that no player reads.
            is_private = self.muxer in ("mpegts", "vob", "mpeg") and stream.codec_context.codec.text_sub
            converts = stream.codec_context.codec.text_sub and self.muxer in _TEXT_CODECS
            return [] if is_private else ["copy", "convert"] if converts else ["copy"]
        if stream.type != "audio":
            return ["copy"]
        return ["fill"] if self._would_slip(stream) else ["copy", "convert"]

    def _would_slip(self, stream: Any) -> bool:
        """Whether the output stores no times for this sound, which is out of step if it is played straight through."""
        is_pcm = _codec_name(stream).startswith("pcm_")
        packets = self.video.index.streams[stream.index].shown
        if not (self.muxer in ONE_RATE or (self.muxer in QUICKTIME and is_pcm)):
            return False
        if self.video.faults.accepts_damage and not is_pcm:
            # A packet that cannot be decoded would be a gap too.
            return True
        starts = packets.starts - float(self.shift)
        context = stream.codec_context
        if is_pcm and stream.bit_rate:
            lengths = packets.rows["size"] * 8 / stream.bit_rate
        else:
            lengths = (
                np.full(len(packets), context.frame_size / stream.rate)
                if context.frame_size
                else packets.ends - packets.starts
            )
        end = self.section.seconds[1] - float(self.shift) if self.section else math.inf
        is_kept = (starts + lengths > 0) & (starts < end)
        slips = starts[is_kept] - (np.cumsum(lengths[is_kept]) - lengths[is_kept])
        slips -= 0 if self.muxer in ONE_RATE else slips[:1]
        return bool((np.abs(slips) > LEAST_GAP_SECONDS).any())

    def _new_codec(self, stream: Stream) -> str:
        if stream.type == "subtitle":
            return _TEXT_CODECS[self.muxer]
        if (
            self.muxer in QUICKTIME
            and re.fullmatch(r"pcm_[sf](16|24|32)[lb]e", _codec_name(stream))
            and self._would_slip(stream)
        ):
            return _codec_name(stream)
        return _AUDIO_CODECS.get(self.muxer, "pcm_s16le" if self.muxer == "dv" else "aac")

    def _works(self, index: int, way: Transfer) -> bool:
        """Muxers accept streams that they later fail on, so the only sure test is to write one."""
        buffer = io.BytesIO()
        try:
            with (
                open_input(self.source) as source,
                self._trial(buffer) as trial,
            ):
                stream = source.streams[index]
                is_audio = stream.type == "audio"
                if way == "attach" or stream.type == "attachment" or _is_cover(stream):
                    return True
                if self.muxer == "mxf":
                    trial.add_stream("mpeg2video", 25)
                remux = self._add(stream, way, trial)
                trial.start_encoding()
                if is_audio and self.muxer != "mxf":
                    trial.mux(
                        [p for _, packet in zip(range(16), source.demux(stream), strict=False) for p in remux(packet)]
                    )
            if self.muxer == "mpegts" and is_audio:
                with av.open(io.BytesIO(buffer.getvalue()), "r", "mpegts") as written:
                    return bool(written.streams.audio)
        except (av.FFmpegError, ValueError):
            return False
        return True

    def _trial(self, buffer: io.BytesIO) -> AbstractContextManager[OutputContainer]:
        if self.muxer == "mxf":
            # It refuses to finish a file without video, so only its header is tried.
            return trial_output(self.muxer)
        return open_output(buffer, self.muxer, muxer_options(self.muxer))

    def _add(self, stream: Any, way: Transfer, output: OutputContainer) -> Remuxer:
        """Add a stream to `output`. Returns what turns a packet of the source into packets of the new stream."""
        added: Any
        if way == "attach":
            with open_input(self.source) as again:
                picture = bytes(next(again.demux(again.streams[stream.index])))
            kind = "png" if _codec_name(stream) == "png" else "jpeg"
            output.add_attachment(stream.metadata.get("filename", f"cover.{kind}"), f"image/{kind}", picture)
            return lambda packet: []
        if way == "copy":
            added = output.add_stream_from_template(stream, opaque=True)
            remux = copier(added)
        elif stream.type == "audio":
            codec = self._new_codec(stream)
            rates = (
                [_USUAL_SAMPLES_A_SECOND] if self.muxer == "mxf" else av.Codec(codec, "w").audio_rates or [stream.rate]
            )
            rate = stream.rate if stream.rate in rates else _USUAL_SAMPLES_A_SECOND
            layout = stream.layout.name if "channels" not in stream.layout.name else f"{stream.channels}c"
            added = output.add_stream(codec, rate, layout=layout, bit_rate=_BITS_A_SECOND_A_CHANNEL * stream.channels)
            remux = audio_converter(added, fills_gaps=way == "fill")
        else:
            added = output.add_stream(self._new_codec(stream))
            stream.codec_context.open(strict=False)
            added.codec_context.subtitle_header = stream.codec_context.subtitle_header
            added.codec_context.time_base = added.time_base = Fraction(1, 1000)
            remux = text_converter(stream, added)
        added.metadata.update(self._tags(kept_tags(stream)))
        added.disposition = stream.disposition
        return remux

    def add_streams(
        self, source: InputContainer, output: OutputContainer, add_video: Callable[[], Stream]
    ) -> Iterator[Packet]:
        """Add all streams in their old order, the video by `add_video`. The iterator gives the others' packets."""
        remuxers: dict[int, Remuxer] = {}
        # Attachments have to come last.
        for stream in sorted(source.streams, key=lambda stream: stream.type == "attachment" or _is_cover(stream)):
            if stream.index == self.video_index:
                video = add_video()
                timecodes = [
                    ("timecode", s.metadata["timecode"]) for s in source.streams.data if "timecode" in s.metadata
                ]
                video.metadata.update(self._tags(dict(timecodes) | kept_tags(stream)))
                video.disposition = stream.disposition
            elif stream.index in self.ways:
                remuxers[stream.index] = self._add(stream, self.ways[stream.index], output)
        output.metadata.update(self._tags(kept_tags(source)))
        output.set_chapters(self._chapters(source))
        return self._packets(source, remuxers)

    def _chapters(self, source: InputContainer) -> list[Any]:
        if self.section is None:
            return source.chapters()
        kept = []
        for chapter in source.chapters():
            unit = chapter["time_base"] or Fraction(1, 1000)
            shift = round(self.section.start / unit)
            end = chapter["end"] if self.section.end is None else min(chapter["end"], round(self.section.end / unit))
            if max(chapter["start"], shift) < end:
                kept.append({**chapter, "start": max(0, chapter["start"] - shift), "end": end - shift})
        return kept

    def _packets(self, source: InputContainer, remuxers: dict[int, Remuxer]) -> Iterator[Packet]:
        if not remuxers:
            return
        streams = [source.streams[index] for index in remuxers]
        packets = source.demux(streams)
        # The reader has already told of any damage.
        with suppress(av.InvalidDataError, av.EOFError):
            for packet in map(self.clock.retimer(), packets) if self.clock else packets:
                if packet.size and (_is_cover(packet.stream) or self._place(packet)):
                    yield from remuxers[packet.stream.index](packet)
        for stream in streams:
            (end := av.Packet()).stream = stream
            yield from remuxers[stream.index](end)

    def _place(self, packet: Packet) -> bool:
        """Give a packet its time in the output. Returns whether it has one."""
        if packet.pts is None:
            return self.section is None
        unit, length = packet.time_base, packet.duration or 0
        shift = round(self.shift / unit)
        packet.pts, packet.dts = packet.pts - shift, None if packet.dts is None else packet.dts - shift
        if packet.is_discard:
            # Only MP4 and MOV have an edit list, which hides it again.
            earliest = 0 if self.muxer in ONE_RATE else -math.inf if self.muxer in QUICKTIME else -_PRIMING_SECONDS
            return bool(self.section is None and earliest <= packet.pts * unit < 0)
        if self.section is None:
            return bool(self.muxer not in ONE_RATE or packet.pts + length > 0)
        end = math.inf if self.section.end is None else round(self.section.end / unit) - shift
        if packet.stream.type == "subtitle" and _codec_name(packet.stream) in _TIMED_TEXT and length:
            first = max(0, packet.pts)
            last = min(end, packet.pts + length)
            packet.pts = first
            packet.dts = first
            packet.duration = max(0, last - first)
            return bool(first < last)
        # Sound that is converted is cut to the sample, so the packet in which the section begins is needed too.
        reach = length - 1 if self.ways[packet.stream.index] == "fill" else 0
        return bool(-reach <= packet.pts < end)
