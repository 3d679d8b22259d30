"""Encode one run of frames with PyAV."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, cast

import av
from av.filter import Graph

from vdenoise.media.frames import EncodedFrame, Encoder, Frame, VideoInfo
from vdenoise.media.pixels import to_av
from vdenoise.media.video.encoders import EncoderPlan, OutputTimes
from vdenoise.media.video.filters import drain
from vdenoise.media.video.priority import priority_kept
from vdenoise.media.video.side_data import PER_FRAME, with_side_data

ALPHA: Any = "matroska_block_additional"


class SegmentEncoder(Encoder):
    """An `Encoder` whose first frame is a keyframe."""

    def __init__(self, plan: EncoderPlan, source: VideoInfo, flags: int) -> None:
        self.plan, self.source = plan, source
        self.context = cast(av.VideoCodecContext, av.CodecContext.create(plan.name, "w"))
        plan.configure(self.context)
        self.context.flags = flags
        self.times: dict[int, tuple[int, int]] = {}
        self.output_times = OutputTimes(source, plan.target)
        self.graph = self._filters()
        self.count = 0

    def _filters(self) -> Graph | None:
        """PyAV can neither mark a frame's field order nor choose a good palette, but its filters can."""
        target = self.plan.target
        graph = Graph()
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
        pts, duration = self.output_times.of(frame)
        built = to_av(frame, self.source, target, self.plan.pixel_format)
        if frame.side_data & PER_FRAME and frame.decoded is not None and self.plan.name != "gif":
            built = with_side_data(built, frame.decoded)
        built.colorspace, built.color_primaries, built.color_trc = target.matrix, target.primaries, target.transfer
        built.pts, built.time_base = self.count if self.plan.counts_frames else pts, self.context.time_base
        self.times[built.pts], self.count = (pts, duration), self.count + 1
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
            with priority_kept():
                packets = self.context.encode(frame)
            yield from map(self._coded, packets)

    def _coded(self, packet: av.Packet[Any]) -> EncodedFrame:
        assert packet.pts is not None
        alpha = bytes(packet.get_sidedata(ALPHA)) if packet.has_sidedata(ALPHA) else b""
        return EncodedFrame(bytes(packet), *self.times.pop(packet.pts), packet.is_keyframe, alpha)
