"""Everything in a file other than the video being denoised: audio, subtitles, attachments, data, tags and chapters."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any, Literal

import av
from av.container import InputContainer, OutputContainer
from av.stream import Disposition, Stream

from vdenoise.errors import Notify, VdenoiseError
from vdenoise.media.video.containers import QUICKTIME, muxer_options, trial_output
from vdenoise.media.video.probe import open_input
from vdenoise.media.video.reader import VideoReader
from vdenoise.media.video.remux import Packet, Remuxer, audio_converter, copier, text_converter
from vdenoise.media.video.timecode import later_timecode

Transfer = Literal["copy", "attach", "convert"]

_AUDIO_CODECS = {
    "webm": "libopus",
    "matroska": "flac",
    "avi": "pcm_s16le",
    "mxf": "pcm_s24le",
    "vob": "ac3",
    "mpeg": "ac3",
}
_REMEDY = "Write an .mkv (for a folder of videos, pass --suffix .mkv), or pass --drop-streams."
_USUAL_RATE, _BITS_PER_CHANNEL = 48_000, 96_000
_TEXT_CODECS = {"webm": "webvtt", "matroska": "ass", **dict.fromkeys(QUICKTIME, "mov_text")}
_STALE_TAGS = (
    "encoder",
    "duration",
    "bps",
    "number_of_",
    "_statistics",
    "major_brand",
    "minor_version",
    "compatible_brands",
    "alpha_mode",
    # MXF's record of the program that wrote the file.
    "uid",
    "generation_uid",
    "company_name",
    "product_",
    "toolkit_version",
    "application_platform",
    "modification_date",
    "operational_pattern_ul",
    "material_package_umid",
    "file_package_umid",
)
_PLAIN_QUICKTIME_TAGS = (
    "album album_artist artist comment composer copyright creation_time date description episode_id genre "
    "grouping keywords location lyrics network show synopsis timecode title track"
)


@dataclass(frozen=True)
class Section:
    """The part of a video to keep, in seconds on its own clock. It is moved to start at zero."""

    start: Fraction
    end: Fraction | None


def kept_tags(tags: dict[str, str]) -> dict[str, str]:
    """Without those that describe how the old file was coded."""
    return {key: value for key, value in tags.items() if not key.lower().startswith(_STALE_TAGS)}


def _is_cover(stream: Stream) -> bool:
    return Disposition.attached_pic in stream.disposition


def _codec_name(stream: Stream) -> str:
    return str(stream.codec_context.name if stream.codec_context else getattr(stream, "name", None) or "unknown")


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
                if way == "convert":
                    notify(f"{output} cannot hold {what} as it is, so it is converted to {self._new_codec(stream)}.")
                elif kind == "video":
                    notify(f"{what} is copied as it is; only stream {self.video_index} is denoised. See --stream.")
            self._plan_tags(container)

    def _plan_tags(self, container: InputContainer) -> None:
        plain = _PLAIN_QUICKTIME_TAGS.split()
        unusual = [key for key in kept_tags(container.metadata) if key.lower().split("-")[0] not in plain]
        if self.muxer in QUICKTIME:
            # Free-form tags and cover art are stored in ways that exclude each other.
            has_cover = any(_is_cover(container.streams[index]) for index in self.ways)
            self.options["movflags"] = "faststart+use_metadata_tags" if unusual and not has_cover else "faststart"
        if self.muxer == container.format.name == "gif":
            with self.source.open("rb") as file:
                loop = re.search(rb"\x21\xff\x0b(?:NETSCAPE2.0|ANIMEXTS1.0)\x03\x01(..)", file.read(2**16), re.DOTALL)
            # FFmpeg's -1 plays it once, and 0 for ever.
            self.options["loop"] = str(int.from_bytes(loop[1], "little") if loop else -1)

    def _tags(self, tags: dict[str, str]) -> dict[str, str]:
        """Those to write. In a section each frame keeps the timecode that it had."""
        kept = kept_tags(tags)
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
        return ["copy", "convert"] if stream.type == "audio" else ["copy"]

    def _new_codec(self, stream: Stream) -> str:
        return _TEXT_CODECS[self.muxer] if stream.type == "subtitle" else _AUDIO_CODECS.get(self.muxer, "aac")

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
        return av.open(buffer, "w", self.muxer, container_options=muxer_options(self.muxer))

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
            rates = [_USUAL_RATE] if self.muxer == "mxf" else av.Codec(codec, "w").audio_rates or [stream.rate]
            rate = stream.rate if stream.rate in rates else _USUAL_RATE
            layout = stream.layout.name if "channels" not in stream.layout.name else f"{stream.channels}c"
            added = output.add_stream(codec, rate, layout=layout, bit_rate=_BITS_PER_CHANNEL * stream.channels)
            remux = audio_converter(added)
        else:
            added = output.add_stream(self._new_codec(stream))
            stream.codec_context.open(strict=False)
            added.codec_context.subtitle_header = stream.codec_context.subtitle_header
            added.codec_context.time_base = added.time_base = Fraction(1, 1000)
            remux = text_converter(stream, added)
        added.metadata.update(self._tags(stream.metadata))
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
                video.metadata.update(self._tags(dict(timecodes) | dict(stream.metadata)))
                video.disposition = stream.disposition
            elif stream.index in self.ways:
                remuxers[stream.index] = self._add(stream, self.ways[stream.index], output)
        output.metadata.update(self._tags(source.metadata))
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
        try:
            packets = source.demux([source.streams[index] for index in remuxers])
            for packet in map(self.clock.retimer(), packets) if self.clock else packets:
                if not packet.size or _is_cover(packet.stream) or self._move_into_section(packet):
                    yield from remuxers[packet.stream.index](packet)
        except (av.InvalidDataError, av.EOFError):
            return  # The reader has already told of the damage.

    def _move_into_section(self, packet: Packet) -> bool:
        if self.section is None or packet.pts is None:
            return self.section is None
        seconds, shift = packet.pts * packet.time_base, round(self.section.start / packet.time_base)
        packet.pts, packet.dts = packet.pts - shift, None if packet.dts is None else packet.dts - shift
        return bool(seconds >= self.section.start and (self.section.end is None or seconds < self.section.end))
