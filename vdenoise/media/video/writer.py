"""Encode video in independent runs, and write them as one file with the source's other streams."""

from __future__ import annotations

import errno
import heapq
import io
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from fractions import Fraction
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, cast

import av
import numpy as np
from av.container import OutputContainer
from av.packet import PacketSideData, packet_sidedata_type_from_literal

from vdenoise.errors import Notify, UsageError, VdenoiseError, ignore
from vdenoise.files import atomic
from vdenoise.media.frames import UNSPECIFIED, EncodedFrame, Encoder, Frame, Hdr10, VideoInfo
from vdenoise.media.layout import Layout
from vdenoise.media.picture import Array, Picture
from vdenoise.media.pixels import RGB_MATRIX
from vdenoise.media.video import dolby_vision, dynamic_hdr, quicktime
from vdenoise.media.video.aux_streams import AuxStreams
from vdenoise.media.video.containers import (
    ONE_RATE,
    QUICKTIME,
    WITH_SIDE_DATA,
    muxer_for,
    muxer_options,
    open_output,
    trial_output,
)
from vdenoise.media.video.encoder_options import LIBAOM
from vdenoise.media.video.encoders import EncoderChoice, plan_encoder
from vdenoise.media.video.ffmpeg import local, run_ffmpeg
from vdenoise.media.video.libaom import LibaomEncoder, sample_of
from vdenoise.media.video.priority import priority_kept
from vdenoise.media.video.probe import open_input
from vdenoise.media.video.quicktime import has_apples_spatial_video
from vdenoise.media.video.reader import VideoReader
from vdenoise.media.video.segment_encoder import ALPHA, SegmentEncoder
from vdenoise.media.video.side_data import PER_STREAM
from vdenoise.media.video.templates import template_for
from vdenoise.media.video.timing import Timing


class VideoWriter:
    """A `Sink` for a video file. Whatever can be known to fail, fails when it is made."""

    def __init__(
        self, path: Path, source: VideoInfo, choice: EncoderChoice | None = None, notify: Notify = ignore
    ) -> None:
        choice = choice or EncoderChoice()
        self.muxer = muxer_for(path)
        self.source = source
        self.plan = plan_encoder(self.muxer, source, choice, notify)
        self.aux_streams: AuxStreams | None = None
        self.place = 0
        """How many video streams come before the one that is denoised."""
        self._sample = sample_of(self.plan) if self.plan.name == LIBAOM else None
        size = f"{source.width}x{source.height}"
        try:
            with priority_kept(), trial_output(self.muxer) as trial:
                context = self._add_video(trial).codec_context
                self.flags = context.flags
                if not self._sample:
                    context.open()
                if unused := [key for key in choice.options if key in context.options]:
                    raise UsageError(f"{self.plan.name} has no option '{unused[0]}'.")
                trial.start_encoding()
        except (av.FFmpegError, ValueError) as error:
            if "does not support" in str(error):
                remedy = "Write an .mkv; for a folder of videos, pass --suffix .mkv."
                raise VdenoiseError(f"{path} cannot hold {self.plan.name} video. {remedy}") from error
            raise VdenoiseError(
                f"cannot write {size} {self.plan.pixel_format} to {path} with {self.plan.name} "
                f"({getattr(error, 'strerror', error)}). Check its options and hardware, or try another --codec."
            ) from error

    def _add_video(self, output: OutputContainer) -> av.VideoStream:
        if self._sample:
            with av.open(io.BytesIO(self._sample), "r") as sample:
                return self._add_video_like(output, sample.streams.video[0])
        stream = cast(av.VideoStream, output.add_stream(self.plan.name, self.source.rate))
        self.plan.configure(stream.codec_context)
        return self._tagged(stream)

    def _add_video_like(self, output: OutputContainer, template: av.VideoStream) -> av.VideoStream:
        stream = output.add_stream_from_template(template, opaque=True)
        self.plan.describe(stream.codec_context)
        return self._tagged(stream)

    def _add_video_with_side_data(self, output: OutputContainer) -> av.VideoStream | None:
        """None if the source has no side data for the container, or it cannot be had."""
        if self.aux_streams is None or not self._has_stream_side_data:
            return None
        with priority_kept(), trial_output(self.muxer) as trial:
            encoder = self._add_video(trial).codec_context
            if not self._sample:
                encoder.open()
            headers = encoder.extradata
        with template_for(self.aux_streams.video, self.plan, in_matroska=self._has_googles_projection) as template:
            if template is None:
                return None
            stream = self._add_video_like(output, template)
            stream.codec_context.extradata = headers
            return stream

    @property
    def _has_stream_side_data(self) -> bool:
        target = self.plan.target
        has_any = target.side_data & PER_STREAM or target.crop or target.dolby_vision or target.hdr != Hdr10()
        return bool(has_any) and self.muxer in WITH_SIDE_DATA

    @property
    def _has_googles_projection(self) -> bool:
        """Whether the source is spherical or stereo in any way but Apple's."""
        if self.aux_streams is None or not self.source.side_data & {"SPHERICAL", "STEREO3D"}:
            return False
        return not has_apples_spatial_video(self.aux_streams.source)

    @property
    def _muxer_options(self) -> dict[str, str]:
        # FFmpeg counts the boxes of MP4 for a sphere, for stereo and for Dolby Vision as unofficial. Others must stay
        # strict, or DV gets the wrong tag.
        is_unofficial = self.plan.target.side_data & PER_STREAM or self.plan.target.dolby_vision
        options = {"strict": "unofficial"} if is_unofficial else {}
        target = self.plan.target
        if self.muxer in QUICKTIME and {target.matrix, target.primaries, target.transfer} - {UNSPECIFIED, RGB_MATRIX}:
            options["movflags"] = "write_colr"
        return muxer_options(self.muxer) | options | (self.aux_streams.options if self.aux_streams else {})

    def _tagged(self, stream: av.VideoStream) -> av.VideoStream:
        stream.time_base = self.plan.target.time_base
        if stream.codec_context.codec.canonical_name == "hevc" and self.muxer in QUICKTIME:
            stream.codec_context.codec_tag = "hvc1"  # Apple's players refuse the default, hev1.
        if self.source.display_matrix:
            stream.set_display_matrix(self.source.display_matrix)
        if self.plan.name.startswith("libvpx") and self.plan.target.layout.alpha:
            stream.metadata["alpha_mode"] = "1"
        return stream

    def encoder(self) -> Encoder:
        if self.plan.name == LIBAOM:
            return LibaomEncoder(self.plan, self.source)
        return SegmentEncoder(self.plan, self.source, self.flags)

    def write(self, coded: Callable[[], Iterator[EncodedFrame]], path: Path) -> None:
        timing = self._timing(coded())
        aux = self.aux_streams
        with ExitStack() as stack:
            output = stack.enter_context(open_output(local(path), self.muxer, self._muxer_options))
            added: list[av.VideoStream] = []

            def add_video() -> av.VideoStream:
                # This encoder is only opened, never fed: it gives the stream the headers that each run's had.
                self.place = len(output.streams.video)
                added.append(self._add_video_with_side_data(output) or self._add_video(output))
                added[0].time_base = timing.time_base
                return added[0]

            others: Iterator[Any] = iter(())
            if aux:
                others = aux.add_streams(stack.enter_context(open_input(aux.source)), output, add_video)
            else:
                add_video()
            tags = dict(output.metadata)
            with priority_kept():
                output.start_encoding()
            for packet in heapq.merge(self._packets(coded(), timing, added[0]), others, key=_seconds):
                output.mux(packet)
        if self.muxer in QUICKTIME:
            quicktime.finish(
                path,
                aux.source if aux else None,
                tags,
                track=self.place,
                dolby_vision=dolby_vision.record(self.plan.codec, self.plan.target),
                keeps_colours=_colours(self.source) == _colours(self.plan.target),
                drops_spatial_video=self.muxer == "mp4" and self._has_googles_projection,
            )
        elif self.muxer in ("matroska", "webm", "avi") and self.plan.codec not in ("h264", "hevc"):
            self._add_pixel_aspect(path)

    def count(self, path: Path) -> int:
        """By its packets, or by decoding it if those are not one for each frame."""
        with open_input(path) as container:
            stream = container.streams.video[self.place]
            packets = sum(packet.size > 0 for packet in container.demux(stream))
            index = stream.index
        if packets == self._packets_written:
            return packets
        return sum(1 for _ in VideoReader(path, stream=index, as_recorded=True).frames())

    def _timing(self, coded: Iterator[EncodedFrame]) -> Timing:
        pts, durations = np.fromiter(((item.pts, item.duration) for item in coded), (np.int64, 2)).T
        self._packets_written = len(pts)
        timing = Timing(pts - pts.min() if self.muxer in ONE_RATE else pts, durations, self.plan.target.time_base)
        return timing.without_jitter(self.source.rate) if self.muxer in (*QUICKTIME, "mpegts") else timing

    def _dynamic_hdr(self) -> dict[int, list[bytes]]:
        """The source's messages, by the times of the encoded frames."""
        if (aux := self.aux_streams) is None:
            return {}
        own, unit = aux.video.info.time_base, self.plan.target.time_base
        messages = dynamic_hdr.messages_of(aux.video, self.plan)
        return {round((pts * own - aux.shift) / unit): each for pts, each in messages.items()}

    def _packets(
        self, coded: Iterator[EncodedFrame], timing: Timing, stream: av.VideoStream
    ) -> Iterator[av.Packet[Any]]:
        messages = self._dynamic_hdr()
        for item, pts, dts, duration in zip(coded, timing.pts, timing.dts, timing.durations, strict=True):
            data = item.data
            for message in messages.get(item.pts, ()):
                data = dynamic_hdr.with_message(data, message, self.plan.codec)
            packet: av.Packet[Any] = av.Packet(len(data))
            packet.update(data)
            packet.stream, packet.time_base, packet.is_keyframe = stream, timing.time_base, item.is_key
            packet.pts, packet.dts, packet.duration = int(pts), int(dts), int(duration)
            if item.extra:
                alpha = PacketSideData(packet_sidedata_type_from_literal(ALPHA), len(item.extra))  # type: ignore[call-arg]
                alpha.update(item.extra)
                packet.set_sidedata(alpha)
            yield packet

    def _add_pixel_aspect(self, path: Path) -> None:
        """PyAV cannot tell it to these containers, so the ffmpeg program copies the file."""
        target = self.plan.target
        tagged = path.with_name(f"{path.stem}.tagged{path.suffix}")
        if target.pixel_aspect is None or target.pixel_aspect == 1:
            return
        aspect = [f"-aspect:v:{self.place}", Fraction(target.width, target.height) * target.pixel_aspect]
        flags = [part for key, value in self._muxer_options.items() for part in (f"-{key}", value)]
        copying = ["-map", 0, "-map_metadata", 0, "-c", "copy", *aspect, *flags, "-f", self.muxer, local(tagged)]
        try:
            done = run_ffmpeg("-v", "error", "-copyts", "-i", local(path), *copying)
            if b"No space left" in done.stderr:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            if done.returncode:
                raise VdenoiseError(f"could not tag the output: {done.stderr.decode(errors='replace').strip()}")
            tagged.replace(path)
        finally:
            tagged.unlink(missing_ok=True)


def _colours(info: VideoInfo) -> tuple[object, ...]:
    return info.matrix, info.primaries, info.transfer, info.layout.full_range


def _seconds(packet: av.Packet[Any]) -> float:
    time = packet.pts if packet.dts is None else packet.dts
    return -float("inf") if time is None else float(time * packet.time_base)


def write_rgb_video(path: Path, clip: Iterable[Array], choice: EncoderChoice | None = None) -> None:
    """Write (H, W, 3) frames in 0..1 at 25 a second."""
    frames = (Frame(number, 1, partial(Picture.from_rgb, rgb)) for number, rgb in enumerate(clip))
    height, width = (first := next(frames)).picture().size
    writer = VideoWriter(path, VideoInfo(width, height, Layout("rgb"), Fraction(25), Fraction(1, 25)), choice)
    with closing(writer.encoder()) as encoder:
        coded = [*(item for frame in chain([first], frames) for item in encoder.encode(frame)), *encoder.flush()]
    with atomic(path) as hidden:
        writer.write(lambda: iter(coded), hidden)
