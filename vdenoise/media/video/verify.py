"""Compare a video that has been written with its source, before it gets its name."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from av.container import InputContainer

from vdenoise.media.frames import VideoInfo
from vdenoise.media.video.aux_streams import AuxStreams
from vdenoise.media.video.containers import WITH_SIDE_DATA
from vdenoise.media.video.packets import PacketIndex, Packets
from vdenoise.media.video.probe import is_bare, open_input
from vdenoise.media.video.reader import VideoReader
from vdenoise.media.video.timecode import timestamp
from vdenoise.media.video.writer import VideoWriter

_SLACK_SECONDS = 0.1
"""For the priming of an audio codec, beyond the length of one packet."""
_SLACK_PACKETS = 4
_EMPTY_CUE_BYTES = 2
_ASPECT_SLACK = 0.01


def differences(writer: VideoWriter, path: Path, times: Sequence[int]) -> Iterator[str]:
    """What nobody has asked for. `times` are those that the source gave its frames."""
    with open_input(path) as container:
        stream = container.streams.video[writer.place]
        yield from _of_shape(writer, path, stream)
        if is_bare(container):
            return
        index = PacketIndex.of(path, stream.index, samples_forms=False)
        video = index.streams[stream.index]
        # AVI stores only the order of decoding.
        shown = np.sort(video.rows["dts"] * float(video.time_base) if writer.muxer == "avi" else video.starts)
        expected = np.array(times) * float(writer.source.time_base)
        tick = float(video.time_base + writer.plan.target.time_base + writer.source.time_base)
        if len(shown) == len(expected):
            late = np.nan_to_num(shown - shown[0] - (expected - expected[0]))
            worst = int(np.abs(late).argmax())
            # A clock that counts whole frames moves none of them.
            if abs(late[worst]) > min(tick, max(float(video.time_base) * 0.75, 0.012)):
                yield f"the frame at {timestamp(expected[worst] - expected[0])} would be shown {late[worst]:+.3f} s off"
        if writer.aux_streams:
            yield from _of_streams(writer.aux_streams, container, index, float(shown[0] - expected[0]))


def _of_shape(writer: VideoWriter, path: Path, stream: Any) -> Iterator[str]:
    source = writer.source
    if (stream.width, stream.height) != (source.width, source.height):
        yield f"its frames would be {stream.width}x{stream.height}, not {source.width}x{source.height}"
    if writer.muxer not in WITH_SIDE_DATA:
        return
    if not has_aspect_of(source, stream):
        yield f"its pixels would have the shape {stream.sample_aspect_ratio}, not {source.pixel_aspect or 1}"
    if source.crop and VideoReader(path, stream=stream.index, as_recorded=True).info.crop != source.crop:
        yield "players would crop it otherwise"


def has_aspect_of(source: VideoInfo, stream: Any) -> bool:
    aspect = stream.sample_aspect_ratio or stream.codec_context.sample_aspect_ratio or Fraction(1)
    return bool(abs(aspect / (source.pixel_aspect or 1) - 1) < _ASPECT_SLACK)


def _of_streams(aux: AuxStreams, output: InputContainer, index: PacketIndex, moved: float) -> Iterator[str]:
    """`moved` is the seconds by which the picture is later in the output."""
    first, end = aux.section.seconds if aux.section else (-math.inf, math.inf)
    with open_input(aux.source) as source:
        for kind, compare in (("audio", _of_sound), ("subtitle", _of_subtitles)):
            before = [stream for stream in source.streams if stream.type == kind and stream.index in aux.ways]
            after = [stream for stream in output.streams if stream.type == kind]
            for number, stream in enumerate(before):
                own = aux.video.index.streams[stream.index].shown
                own = own.where((own.ends > first) & (own.starts < end) | np.isnan(own.ticks))
                new = index.streams[after[number].index].shown if number < len(after) else own.where(slice(0))
                # PCM has no packets of its own, and what is damaged need not be found again.
                is_pcm = stream.codec_context.name.startswith("pcm_")
                is_counted = aux.ways[stream.index] == "copy" and not (is_pcm or aux.video.faults.damage_noted)
                for found in compare(own, new, moved, (first, end), is_counted, aux.ways[stream.index] == "fill"):
                    yield f"stream {stream.index} ({kind}) would {found}"


def _of_sound(
    own: Packets, new: Packets, moved: float, span: tuple[float, float], is_counted: bool, is_filled: bool
) -> Iterator[str]:
    if (is_counted and abs(len(own) - len(new)) > _SLACK_PACKETS) or (len(own) > _SLACK_PACKETS and not len(new)):
        yield f"have {len(new)} packets of {len(own)}"
    if np.isnan(own.ticks).all() or np.isnan(new.ticks).all():
        return
    slack = _SLACK_SECONDS + max(float(np.nanmax(packets.ends - packets.starts)) for packets in (own, new))
    late_start = np.nanmin(new.starts) - moved - max(span[0], np.nanmin(own.starts))
    late_end = np.nanmax(new.ends) - moved - min(span[1], np.nanmax(own.ends))
    if abs(late_start) > slack and not is_filled:
        yield f"begin {late_start:+.2f} s out of step with the picture"
    elif abs(late_end) > slack:
        yield f"end {late_end:+.2f} s out of step with the picture"


def _of_subtitles(
    own: Packets, new: Packets, moved: float, span: tuple[float, float], is_counted: bool, is_filled: bool
) -> Iterator[str]:
    own, new = (packets.where(packets.rows["size"] > _EMPTY_CUE_BYTES) for packets in (own, new))
    if not (is_counted and len(own)):
        return
    if len(new) < len(own.where(own.starts >= span[0])):
        yield f"have {len(new)} cues of {len(own)}"
    elif len(new) and abs(late := new.starts[-1] - moved - max(span[0], own.starts[-1])) > _SLACK_SECONDS:
        yield f"be {late:+.2f} s out of step with the picture"
