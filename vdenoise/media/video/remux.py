"""Relays turn a packet of a source's stream into packets of the output's: by copying it, or by converting it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import av
from av.stream import Stream

Packet = Any
Remuxer = Callable[[Packet], list[Packet]]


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


def audio_converter(added: Any) -> Remuxer:
    def remux(packet: Packet) -> list[Packet]:
        try:
            frames = packet.decode()
        except av.InvalidDataError:
            frames = []
        return [coded for frame in (frames if packet.size else [*frames, None]) for coded in added.encode(frame)]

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
