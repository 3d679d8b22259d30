"""What one reading of a file's packets shows, with hardly any decoding: their times, and where the file is damaged."""

from __future__ import annotations

import os
from array import array
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from math import nan
from pathlib import Path
from typing import Any, BinaryIO, cast

import av
import numpy as np
from av.container import InputContainer

from vdenoise.media.picture import Array
from vdenoise.media.video.clock import Clock
from vdenoise.media.video.form import Form
from vdenoise.media.video.probe import open_input

_FIELDS = ("pts", "dts", "duration", "size", "position", "is_key", "is_hidden", "is_corrupt")
_ROW = np.dtype([(name, np.float64) for name in _FIELDS])
_MAX_BLOCK_HEADER_BYTES = 256
_FRAMES_BETWEEN_FORMS = 100
"""The form of the frames can change only at a keyframe, of which one in so many frames is decoded."""
_RESTART_SECONDS = 0.5
_JOIN_SECONDS = 1
"""Where two recordings were joined, FFmpeg calls the packets within this time corrupt."""
_TRANSPORT_PACKET_BYTES = (188, 192, 204)
_MATROSKA_SEGMENT = bytes.fromhex("18538067")
_MATROSKA_CLUSTER = bytes.fromhex("1f43b675")
_SYNC_BYTE = 0x47


@dataclass(frozen=True, eq=False)
class Packets:
    """Those of one stream, in the order of the file."""

    rows: Array
    """With the fields `_FIELDS`. Times are in `time_base`, and whatever is unknown is NaN."""
    time_base: Fraction

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def shown(self) -> Packets:
        """Without those that an edit list hides."""
        return self.where(self.rows["is_hidden"] == 0)

    def where(self, chosen: Array | slice) -> Packets:
        return Packets(self.rows[chosen], self.time_base)

    @property
    def ticks(self) -> Array:
        return np.where(np.isnan(self.rows["pts"]), self.rows["dts"], self.rows["pts"])

    @property
    def starts(self) -> Array:
        """In seconds."""
        return np.asarray(self.ticks * float(self.time_base))

    @property
    def ends(self) -> Array:
        return np.asarray(self.starts + self.rows["duration"] * float(self.time_base))

    @cached_property
    def decoding_steps(self) -> Array:
        """In seconds."""
        times = self.rows["dts"]
        return np.asarray(np.diff(times[~np.isnan(times)]) * float(self.time_base))

    @property
    def restarts(self) -> bool:
        """Whether its clock starts again, as it does where recordings were joined."""
        return bool((self.decoding_steps < -_RESTART_SECONDS).any())

    def keyframe_before(self, seconds: float) -> float:
        """The time of the last keyframe up to `seconds`, or else of the first of all."""
        keys = np.sort(self.starts[(self.rows["is_key"] == 1) & ~np.isnan(self.ticks)])
        return float(keys[max(0, int(np.searchsorted(keys, seconds, "right")) - 1)]) if len(keys) else seconds


@dataclass
class PacketIndex:
    samples_forms: bool
    streams: dict[int, Packets] = field(default_factory=dict)
    damage: list[float] = field(default_factory=list)
    """The times, in seconds, at which data is missing or is marked as corrupt."""
    forms: list[tuple[float, Form]] = field(default_factory=list)
    """Of some of the video's keyframes, with their times."""

    @classmethod
    def of(cls, path: Path, video_index: int, clock: Clock | None = None, *, samples_forms: bool = True) -> PacketIndex:
        index = cls(samples_forms)
        rows = defaultdict[int, "array[float]"](lambda: array("d"))
        with open_input(path) as container:
            stopped = index._read(container, video_index, clock, rows)
            for stream in container.streams:
                own = np.frombuffer(rows[stream.index], _ROW) if rows[stream.index] else np.zeros(0, _ROW)
                index.streams[stream.index] = Packets(own, Fraction(stream.time_base or 1))
            video = index.streams[video_index]
            index._find_corrupt(clock)
            if "matroska" in container.format.name:
                stopped = stopped or index._ends_early(container, video_index)
                index.damage += [max(at, video.keyframe_before(0)) for at in _times_at(video, _matroska_break(path))]
            if container.format.name == "avi" and not _has_list_of_frames(path):
                index.damage.append(video.keyframe_before(0))
            if container.format.name == "mpegts":
                index.damage += _times_at(video, _lost_sync(path))
            index.damage += [float(np.nanmax(video.starts, initial=0))] if stopped else []
        index.damage.sort()
        return index

    def _read(
        self, container: InputContainer, video_index: int, clock: Clock | None, rows: dict[int, array[float]]
    ) -> bool:
        """Returns whether an error ended the reading."""
        # Matroska skips what it cannot parse without a word, which leaves a hole between two packets.
        skips_silently, end = "matroska" in container.format.name, None
        seconds, frames_since_form = 0.0, 0
        packets: Iterator[av.Packet[Any]] = container.demux()
        try:
            for packet in map(clock.retimer(), packets) if clock else packets:
                if not packet.size:
                    continue
                values = (packet.pts, packet.dts, packet.duration or 0, packet.size, packet.pos)
                flags = (packet.is_keyframe, packet.is_discard, packet.is_corrupt)
                rows[packet.stream.index].extend([*(nan if value is None else value for value in values), *flags])
                if skips_silently and packet.pos is not None:
                    self.damage += [seconds] if end and packet.pos - end > _MAX_BLOCK_HEADER_BYTES else []
                    # Laced packets all give the position of their block.
                    side_data = sum(side.data_size for side in packet.iter_sidedata())
                    end = max(end or 0, packet.pos) + packet.size + side_data
                if packet.stream.index == video_index:
                    seconds = seconds if packet.pts is None else float(packet.pts * packet.time_base)
                    frames_since_form += 1
                    if self.samples_forms and packet.is_keyframe and frames_since_form > _FRAMES_BETWEEN_FORMS:
                        self.forms += [(seconds, form) for form in _forms_in(packet)]
                        frames_since_form = 0
        except av.FFmpegError:
            return True
        return False

    def _find_corrupt(self, clock: Clock | None) -> None:
        joins = clock.joins if clock else []
        for packets in self.streams.values():
            times = packets.starts[packets.rows["is_corrupt"] == 1]
            self.damage += [
                time for time in np.nan_to_num(times).tolist() if all(abs(time - at) > _JOIN_SECONDS for at in joins)
            ]

    def _ends_early(self, container: InputContainer, video_index: int) -> bool:
        reached = max(float(np.nanmax(packets.ends, initial=0)) for packets in self.streams.values())
        step = float(np.max(self.streams[video_index].decoding_steps, initial=0.04))
        return (container.duration or 0) / av.time_base - reached > 0.2 + 2 * step


def _forms_in(keyframe: av.Packet[Any]) -> list[Form]:
    decoder = cast(av.VideoCodecContext, keyframe.stream.codec_context)
    frames = []
    with suppress(av.FFmpegError):
        frames = [*decoder.decode(keyframe), *decoder.decode(None)]
    forms = [Form.of(frame, decoder) for frame in frames]
    decoder.flush_buffers()
    return forms


def _times_at(video: Packets, positions: list[int]) -> list[float]:
    """Of the packets that begin last before these bytes."""
    known = ~np.isnan(video.rows["position"] + video.ticks)
    numbers = np.searchsorted(video.rows["position"][known], positions).clip(1) - 1
    return list(video.starts[known][numbers].tolist()) if known.any() else []


def _ebml_number(file: BinaryIO) -> bytes:
    """Its first byte tells its length, by the zeros before its first one. Nothing if there is no such number."""
    first = file.read(1)
    return first + file.read(8 - first[0].bit_length()) if first.strip(b"\0") else b""


def _matroska_break(path: Path) -> list[int]:
    """The first byte, if any, at which no element begins where the one before it ends.

    Damage before the first packet or after the last leaves no hole between two.
    """
    with path.open("rb") as file:
        end = path.stat().st_size
        while (position := file.tell()) < end:
            kind, coded_size = _ebml_number(file), _ebml_number(file)
            if not (kind and coded_size):
                # Browsers end a recording with the first byte of another block.
                return [position] if file.tell() < end else []
            size = int.from_bytes(coded_size) - (1 << 7 * len(coded_size))
            if kind == _MATROSKA_SEGMENT and size != (1 << 7 * len(coded_size)) - 1:
                end = min(end, file.tell() + size)
            elif kind not in (_MATROSKA_SEGMENT, _MATROSKA_CLUSTER):
                file.seek(min(size, end), os.SEEK_CUR)
    return []


def _has_list_of_frames(avi: Path) -> bool:
    """Without its start FFmpeg ignores the index, and numbers the frames that it finds as if none were lost."""
    with avi.open("rb") as file:
        file.seek(12)
        while (head := file.read(12))[:4].strip(b"\0"):
            if head[8:] == b"movi":
                return True
            size = int.from_bytes(head[4:8], "little")
            file.seek(size + size % 2 - 4, os.SEEK_CUR)
    return False


def _lost_sync(path: Path) -> list[int]:
    """The bytes at which a transport stream stops having its mark in every packet. FFmpeg passes over those."""
    with path.open("rb") as file:
        head = np.frombuffer(file.read(2**14), np.uint8)
        layouts = [(size, first) for size in _TRANSPORT_PACKET_BYTES for first in range(size)]
        size, first = max(layouts, key=lambda layout: (head[layout[1] :: layout[0]] == _SYNC_BYTE).sum() * layout[0])
        lost = []
        position = file.seek(first)
        while data := file.read(size * 2**12):
            is_lost = np.frombuffer(data, np.uint8)[::size] != _SYNC_BYTE
            lost += [position + size * int(is_lost.argmax())] if is_lost.any() else []
            position += len(data)
    return lost
