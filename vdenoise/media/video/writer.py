"""Encode video in independent runs, and write them as one file with the source's other streams."""

from __future__ import annotations

import errno
import heapq
import io
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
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
from vdenoise.media.frames import EncodedFrame, Encoder, Frame, Layout, VideoInfo
from vdenoise.media.picture import Array, Picture
from vdenoise.media.video.aux_streams import AuxStreams
from vdenoise.media.video.containers import QUICKTIME, muxer_for, muxer_options, trial_output
from vdenoise.media.video.encoder_options import LIBAOM, hdr_settings
from vdenoise.media.video.encoders import EncoderChoice, plan_encoder
from vdenoise.media.video.ffmpeg import local, run_ffmpeg
from vdenoise.media.video.libaom import LibaomEncoder, sample_of
from vdenoise.media.video.mp4 import drop_spatial_video_box, spatial_video_box
from vdenoise.media.video.priority import priority_kept
from vdenoise.media.video.probe import open_input
from vdenoise.media.video.reader import VideoReader
from vdenoise.media.video.segment_encoder import ALPHA, SegmentEncoder
from vdenoise.media.video.side_data import PER_STREAM, stream_template


class VideoWriter:
    """A `Sink` for a video file. Whatever can be known to fail, fails when it is made."""

    def __init__(
        self, path: Path, source: VideoInfo, choice: EncoderChoice | None = None, notify: Notify = ignore
    ) -> None:
        choice = choice or EncoderChoice()
        self.muxer, self.source = muxer_for(path), source
        self.plan = plan_encoder(self.muxer, source, choice, notify)
        self.aux_streams: AuxStreams | None = None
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
            codec, headers = encoder.codec.canonical_name, encoder.extradata
        source, index = self.aux_streams.source, self.aux_streams.video_index
        making = stream_template(
            source, index, codec=codec, pixel_format=self.plan.pixel_format, in_matroska=self._has_googles_projection
        )
        with suppress(VdenoiseError), making as template:
            stream = self._add_video_like(output, template)
            stream.codec_context.extradata = headers
            return stream
        return None

    @property
    def _has_stream_side_data(self) -> bool:
        return bool(self.source.side_data & PER_STREAM) and self.muxer in (*QUICKTIME, "matroska", "webm")

    @property
    def _has_googles_projection(self) -> bool:
        """Whether the source is spherical or stereo in any way but Apple's."""
        if self.aux_streams is None or not self.source.side_data & {"SPHERICAL", "STEREO3D"}:
            return False
        return spatial_video_box(self.aux_streams.source) is None

    @property
    def _muxer_options(self) -> dict[str, str]:
        # FFmpeg counts the spherical and stereo boxes of MP4 as unofficial.
        strictness = {"strict": "unofficial"} if self._has_stream_side_data else {}
        return muxer_options(self.muxer) | strictness | (self.aux_streams.options if self.aux_streams else {})

    @property
    def time_scale(self) -> Fraction:
        """Ticks of the output in one of the source."""
        return self.source.time_base / self.plan.target.time_base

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
        options = self._muxer_options
        with ExitStack() as stack:
            output = stack.enter_context(av.open(local(path), "w", self.muxer, container_options=options))
            added: list[av.VideoStream] = []

            def add_video() -> av.VideoStream:
                # This encoder is only opened, never fed: it gives the stream the headers that each run's had.
                self._place = len(output.streams.video)
                added.append(self._add_video_with_side_data(output) or self._add_video(output))
                return added[0]

            others: Iterator[Any] = iter(())
            if self.aux_streams:
                others = self.aux_streams.add_streams(
                    stack.enter_context(open_input(self.aux_streams.source)), output, add_video
                )
            else:
                add_video()
            with priority_kept():
                output.start_encoding()
            for packet in heapq.merge(self._packets(coded, added[0]), others, key=_seconds):
                output.mux(packet)
        self._retag(path)
        if self.muxer == "mp4" and self._has_googles_projection:
            drop_spatial_video_box(path)

    def count(self, path: Path) -> int:
        """By its packets, or by decoding it if those are not one for each frame."""
        with open_input(path) as container:
            stream = container.streams.video[self._place]
            packets, index = sum(packet.size > 0 for packet in container.demux(stream)), stream.index
        if packets == self._packets_written:
            return packets
        return sum(1 for _ in VideoReader(path, stream=index, as_recorded=True).frames())

    def _packets(self, coded: Callable[[], Iterator[EncodedFrame]], stream: av.VideoStream) -> Iterator[av.Packet[Any]]:
        # Each run's encoder made up its own first decoding times, so they are derived anew for the whole.
        times = np.fromiter((item.pts for item in coded()), np.int64)
        order, self._packets_written = np.argsort(times, kind="stable"), len(times)
        shown, delay = times[order], int((order - np.arange(len(times))).max())
        step = int(shown[1] - shown[0]) if len(shown) > 1 else 1
        for index, item in enumerate(coded()):
            packet: av.Packet[Any] = av.Packet(len(item.data))
            packet.update(item.data)
            packet.stream, packet.time_base, packet.is_keyframe = stream, self.plan.target.time_base, item.is_key
            packet.pts, packet.duration = item.pts, item.duration
            packet.dts = int(shown[index - delay] if index >= delay else shown[0] - (delay - index) * step)
            if item.extra:
                alpha = PacketSideData(packet_sidedata_type_from_literal(ALPHA), len(item.extra))  # type: ignore[call-arg]
                alpha.update(item.extra)
                packet.set_sidedata(alpha)
            yield packet

    def _retag(self, path: Path) -> None:
        """Add the pixel aspect and HDR10 metadata that PyAV cannot write, where the codec does not carry them."""
        target, carries = self.plan.target, self.plan.name in ("libx264", "libx264rgb", "libx265")
        before, after = [], []
        if not carries and target.pixel_aspect not in (None, 1) and self.muxer in ("matroska", "webm", "avi"):
            after = ["-aspect:v:0", str(Fraction(target.width, target.height) * (target.pixel_aspect or 1))]
        if not carries and self.plan.name != "libsvtav1":
            settings = hdr_settings(target.hdr, "-mastering_display:v:0", "-content_light:v:0")
            before = [part for setting in settings for part in setting.split("=")]
        if not (before or after):
            return
        options = self._muxer_options
        flags = [part for key, value in options.items() for part in (f"-{key}", value)]
        retagged = path.with_name(f"{path.stem}.tagged{path.suffix}")
        try:
            streams = ["-map", 0, "-map", "-0:d?", "-map_metadata", 0, "-c", "copy"]
            copying = [*streams, *after, *flags, "-f", self.muxer, local(retagged)]
            done = run_ffmpeg("-v", "error", "-copyts", *before, "-i", local(path), *copying)
            if b"No space left" in done.stderr:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            if done.returncode:
                raise VdenoiseError(f"could not tag the output: {done.stderr.decode(errors='replace').strip()}")
            retagged.replace(path)
        finally:
            retagged.unlink(missing_ok=True)


def _seconds(packet: av.Packet[Any]) -> float:
    time = packet.pts if packet.dts is None else packet.dts
    return -float("inf") if time is None else float(time * packet.time_base)


def write_rgb_video(path: Path, clip: Iterable[Array], choice: EncoderChoice | None = None) -> None:
    """Write (H, W, 3) frames in 0..1 at 25 a second."""
    frames = (Frame(number, 1, partial(Picture.from_rgb, rgb)) for number, rgb in enumerate(clip))
    height, width = (first := next(frames)).picture().size
    writer = VideoWriter(path, VideoInfo(width, height, Layout("rgb"), Fraction(25), Fraction(1, 25)), choice)
    encoder = writer.encoder()
    coded = [*(item for frame in chain([first], frames) for item in encoder.encode(frame)), *encoder.flush()]
    with atomic(path) as hidden:
        writer.write(lambda: iter(coded), hidden)
