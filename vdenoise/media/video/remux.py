"""Turn a packet of a source's stream into packets of the output's: by copying it, or by converting it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import av
from av.filter import Graph
from av.stream import Stream

Packet = Any
Remuxer = Callable[[Packet], list[Packet]]
LEAST_GAP_SECONDS = 0.04
"""Sound that is out of step by less than this goes unnoticed."""


def copier(added: Stream) -> Remuxer:
    last: int | None = None

    def remux(packet: Packet) -> list[Packet]:
        nonlocal last
        if not packet.size:
            return []
        # Muxers refuse a time that does not rise, which recorders and damage both produce.
        if last is not None and packet.dts is not None and packet.dts <= last and added.type == "audio":
            packet.pts = packet.dts = last + 1
        elif last is not None and packet.dts is not None and packet.dts < last and added.type == "subtitle":
            packet.pts = packet.dts = last
        last = last if packet.dts is None else packet.dts
        packet.stream = added
        return [packet]

    return remux


def audio_converter(added: Any, *, fills_gaps: bool) -> Remuxer:
    """With `fills_gaps` the sound starts at zero, and has silence wherever the source has nothing."""
    graph = Graph()
    has_begun = False

    def filled(frame: av.AudioFrame | None) -> Iterator[Any]:
        nonlocal has_begun
        if frame is not None and not has_begun:
            source = graph.add_abuffer(
                sample_rate=frame.rate, format=frame.format, layout=frame.layout, time_base=frame.time_base
            )
            resampler = graph.add("aresample", f"async=1:first_pts=0:min_hard_comp={LEAST_GAP_SECONDS / 2}")
            graph.link_nodes(source, resampler, graph.add("abuffersink")).configure()
            has_begun = True
        if has_begun:
            graph.push(frame)
            with suppress(av.BlockingIOError, av.EOFError):
                while True:
                    yield graph.pull()
        if frame is None:
            yield None

    def remux(packet: Packet) -> list[Packet]:
        try:
            frames = packet.decode()
        except av.InvalidDataError:
            frames = []
        frames += [] if packet.size else [None]
        frames = [each for frame in frames for each in filled(frame)] if fills_gaps else frames
        return [coded for frame in frames for coded in added.encode(frame)]

    return remux


def text_converter(stream: Any, added: Any) -> Remuxer:
    def remux(packet: Packet) -> list[Packet]:
        cue = stream.codec_context.decode2(packet) if packet.size else None
        if not cue:
            return []
        coded = added.codec_context.encode_subtitle(cue)
        coded.stream, coded.time_base = added, packet.time_base
        coded.pts, coded.dts, coded.duration = packet.pts, packet.pts, packet.duration
        return [coded]

    return remux
