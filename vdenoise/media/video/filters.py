"""Send frames through FFmpeg's filters."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from fractions import Fraction

import av
from av.filter import Graph


def drain(graph: Graph) -> Iterator[av.VideoFrame]:
    """The frames that a filter graph has ready."""
    while True:
        try:
            yield graph.vpull()
        except (av.BlockingIOError, av.EOFError):
            return


def filtered(frames: Iterable[av.VideoFrame], rate: Fraction, filters: list[str]) -> Iterator[av.VideoFrame]:
    """Each of `filters` is written as `name=settings`. The frames are given new times, at an even `rate`."""
    graph: Graph | None = None
    for number, frame in enumerate(frames):
        if graph is None:
            graph = Graph()
            size, form = f"{frame.width}x{frame.height}", frame.format.name
            source = graph.add("buffer", f"video_size={size}:pix_fmt={form}:time_base={1 / rate}:frame_rate={rate}")
            nodes = [graph.add(*each.split("=", 1)) for each in filters]
            graph.link_nodes(source, *nodes, graph.add("buffersink")).configure()
        frame.pts = number
        graph.vpush(frame)
        yield from drain(graph)
    if graph:
        graph.vpush(None)
        yield from drain(graph)
