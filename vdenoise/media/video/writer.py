"""Encode video in independent runs, and write them as one file with the source's other streams."""

from __future__ import annotations

import errno
import heapq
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
from av.filter import Graph
from av.packet import PacketSideData, packet_sidedata_type_from_literal

from vdenoise.errors import Notify, UsageError, VdenoiseError, ignore
from vdenoise.files import atomic
from vdenoise.media.frames import EncodedFrame, Frame, Layout, VideoInfo
from vdenoise.media.picture import Array, Picture
from vdenoise.media.pixels import to_av
from vdenoise.media.video.aux_streams import AuxStreams
from vdenoise.media.video.containers import QUICKTIME, muxer_for, muxer_options, trial_output
from vdenoise.media.video.encoder_options import hdr_settings
from vdenoise.media.video.encoders import EncoderChoice, EncoderPlan, plan_encoder
from vdenoise.media.video.ffmpeg import local, run_ffmpeg
from vdenoise.media.video.mp4 import drop_spatial_video_box, spatial_video_box
from vdenoise.media.video.probe import open_input
from vdenoise.media.video.reader import VideoReader, drain
from vdenoise.media.video.side_data import PER_FRAME, PER_STREAM, stream_template, with_side_data

_ALPHA: Any = "matroska_block_additional"


class VideoWriter:
    """A `Sink` for a video file. Whatever can be known to fail, fails when it is made."""

    def __init__(
        self, path: Path, source: VideoInfo, choice: EncoderChoice | None = None, notify: Notify = ignore
    ) -> None:
        choice = choice or EncoderChoice()
        self.muxer, self.source = muxer_for(path), source
        self.plan = plan_encoder(self.muxer, source, choice, notify)
        self.aux_streams: AuxStreams | None = None
        size = f"{source.width}x{source.height}"
        try:
            with trial_output(self.muxer) as trial:
                context = self._add_video(trial).codec_context
                self.flags = context.flags
                context.open()
                if unused := [key for key in choice.options if key in context.options]:
                    raise UsageError(f"{self.plan.name} has no option '{unused[0]}'.")
                trial.start_encoding()
        except (av.FFmpegError, ValueError) as error:
            if "does not support" in str(error):
                raise VdenoiseError(f"{path} cannot hold {self.plan.name} video. Write an .mkv.") from error
            raise VdenoiseError(
                f"cannot write {size} {self.plan.pixel_format} to {path} with {self.plan.name} "
                f"({getattr(error, 'strerror', error)}). Check its options and hardware, or try another --codec."
            ) from error

    def _add_video(self, output: OutputContainer) -> av.VideoStream:
        stream = cast(av.VideoStream, output.add_stream(self.plan.name, self.source.rate))
        self.plan.configure(stream.codec_context)
        return self._tagged(stream)

    def _add_video_with_side_data(self, output: OutputContainer) -> av.VideoStream | None:
        """None if the source has no side data for the container, or it cannot be had."""
        if self.aux_streams is None or not self._has_stream_side_data:
            return None
        with trial_output(self.muxer) as trial:
            encoder = self._add_video(trial).codec_context
            encoder.open()
            codec, headers = encoder.codec.canonical_name, encoder.extradata
        source, index = self.aux_streams.source, self.aux_streams.video_index
        making = stream_template(
            source, index, codec=codec, pixel_format=self.plan.pixel_format, in_matroska=self._has_googles_projection
        )
        with suppress(VdenoiseError), making as template:
            stream = output.add_stream_from_template(template, opaque=True)
            self.plan.describe(stream.codec_context)
            stream.codec_context.extradata = headers
            return self._tagged(stream)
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

    def encoder(self) -> _SegmentEncoder:
        return _SegmentEncoder(self.plan, self.source, self.flags)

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
                alpha = PacketSideData(packet_sidedata_type_from_literal(_ALPHA), len(item.extra))  # type: ignore[call-arg]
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


class _SegmentEncoder:
    """An `Encoder` whose first frame is a keyframe."""

    def __init__(self, plan: EncoderPlan, source: VideoInfo, flags: int) -> None:
        self.plan, self.source = plan, source
        self.context = cast(av.VideoCodecContext, av.CodecContext.create(plan.name, "w"))
        plan.configure(self.context)
        self.context.flags = flags
        self.times: dict[int, tuple[int, int]] = {}
        self.last: int | None = None
        self.graph = self._filters()
        self.count = 0

    def _filters(self) -> Graph | None:
        """PyAV can neither mark a frame's field order nor choose a good palette, but its filters can."""
        target, graph = self.plan.target, Graph()
        if not (target.first_field or self.plan.name == "gif"):
            return None
        form = av.VideoFormat(self.plan.pixel_format)
        node = graph.add_buffer(width=target.width, height=target.height, format=form, time_base=target.time_base)
        if self.plan.name == "gif":
            split, use = graph.add("split"), graph.add("paletteuse", "new=1:dither=none")
            split.link_to(use, 0, 0)
            split.link_to(palette := graph.add("palettegen", "stats_mode=single"), 1, 0)
            palette.link_to(use, 0, 1)
            node.link_to(split)
            use.link_to(graph.add("buffersink"))
        else:
            graph.link_nodes(
                node, graph.add("setfield", "tff" if target.first_field == "top" else "bff"), graph.add("buffersink")
            )
        graph.configure()
        return graph

    def encode(self, frame: Frame) -> Iterator[EncodedFrame]:
        target = self.plan.target
        scale = self.source.time_base / target.time_base
        self.last = pts = (
            round(frame.pts * scale) if self.last is None else max(self.last + 1, round(frame.pts * scale))
        )
        built = to_av(frame, self.source, target, self.plan.pixel_format)
        if frame.side_data & PER_FRAME and self.plan.name != "gif":
            built = with_side_data(built, frame.decoded)
        built.colorspace, built.color_primaries, built.color_trc = target.matrix, target.primaries, target.transfer
        built.pts, built.time_base = self.count if self.plan.counts_frames else pts, self.context.time_base
        self.times[built.pts], self.count = (pts, max(1, round(frame.duration * scale))), self.count + 1
        return self._feed(built)

    def flush(self) -> Iterator[EncodedFrame]:
        yield from self._feed(None)
        if self.graph:
            yield from map(self._coded, self.context.encode(None))

    def _feed(self, built: av.VideoFrame | None) -> Iterator[EncodedFrame]:
        if self.graph:
            self.graph.vpush(built)
        for frame in drain(self.graph) if self.graph else [built]:
            if frame is not None:
                frame.time_base = self.context.time_base
            yield from map(self._coded, self.context.encode(frame))

    def _coded(self, packet: av.Packet[Any]) -> EncodedFrame:
        assert packet.pts is not None
        alpha = bytes(packet.get_sidedata(_ALPHA)) if packet.has_sidedata(_ALPHA) else b""
        return EncodedFrame(bytes(packet), *self.times.pop(packet.pts), packet.is_keyframe, alpha)


def write_rgb_video(path: Path, clip: Iterable[Array], choice: EncoderChoice | None = None) -> None:
    """Write (H, W, 3) frames in 0..1 at 25 a second."""
    frames = (Frame(number, 1, partial(Picture.from_rgb, rgb)) for number, rgb in enumerate(clip))
    height, width = (first := next(frames)).picture().size
    writer = VideoWriter(path, VideoInfo(width, height, Layout("rgb"), Fraction(25), Fraction(1, 25)), choice)
    encoder = writer.encoder()
    coded = [*(item for frame in chain([first], frames) for item in encoder.encode(frame)), *encoder.flush()]
    with atomic(path) as hidden:
        writer.write(lambda: iter(coded), hidden)
