"""HDR10+ and Dolby Vision: each frame's metadata is copied from the source's packet into the output's, byte for byte.

HDR10+ is the same ITU-T T.35 message in HEVC, where it lies in an SEI unit, and in AV1, where it lies in a metadata
OBU. Dolby Vision is such a message in AV1 too, but in HEVC it is a unit of its own, the RPU.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress

import av
from av.bitstream import BitStreamFilterContext

from vdenoise.media.video.encoders import EncoderPlan
from vdenoise.media.video.probe import open_input
from vdenoise.media.video.reader import VideoReader
from vdenoise.media.video.side_data import HDR10_PLUS

_CODECS = ("hevc", "av1")
_HDR10_PLUS = bytes.fromhex("b5 003c 0001 04")
_DOLBY_VISION = bytes.fromhex("b5 003b")
_RPU = bytes([62 << 1, 1])
"""How each begins."""
_START_CODE = b"\0\0\1"
_PREFIX_SEI = 39
_FIRST_UNIT_WITHOUT_PICTURE = 32
_T35 = 4
"""Its number both among SEI messages and among kinds of AV1 metadata."""
_METADATA_OBU = 5
_FRAME_OBUS = (3, 6)
_END_BIT = b"\x80"


def messages_of(video: VideoReader, plan: EncoderPlan) -> dict[int, list[bytes]]:
    """Those that are to be copied, by the times of their frames."""
    wanted = [_HDR10_PLUS] * (HDR10_PLUS in plan.target.side_data)
    wanted += [_DOLBY_VISION, _RPU] * (plan.target.dolby_vision and plan.codec == video.info.codec)
    found = defaultdict[int, list[bytes]](list)
    if not (wanted and video.info.codec in _CODECS and plan.codec in _CODECS):
        return found
    with open_input(video.path) as container, suppress(av.FFmpegError):
        stream = container.streams[video.stream_index]
        packets = container.demux(stream)
        is_hevc = video.info.codec == "hevc"
        to_start_codes = BitStreamFilterContext("hevc_mp4toannexb" if is_hevc else "null", stream)
        for packet in map(video.clock.retimer(), packets) if video.clock else packets:
            for each in to_start_codes.filter(packet) if packet.size else ():
                for message in _in_hevc(bytes(each)) if is_hevc else _in_av1(bytes(each)):
                    if message.startswith(tuple(wanted)) and each.pts is not None:
                        found[each.pts].append(message)
    return found


def with_message(packet: bytes, message: bytes, codec: str) -> bytes:
    """An RPU ends its packet. Any other message goes just before the picture that the packet shows."""
    if message.startswith(_RPU):
        return packet + b"\0" + _START_CODE + message
    if codec == "av1":
        at = max(start for start, kind, _ in _obus(packet) if kind in _FRAME_OBUS)
        body = bytes([_T35]) + message + _END_BIT
        size = bytes([len(body) & 0x7F | 0x80, len(body) >> 7])
        return packet[:at] + bytes([_METADATA_OBU << 3 | 2]) + size + body + packet[at:]
    starts = (found.start() for found in re.finditer(_START_CODE, packet))
    at = next(start for start in starts if packet[start + 3] >> 1 < _FIRST_UNIT_WITHOUT_PICTURE)
    body = bytes([_T35, *[255] * (len(message) // 255), len(message) % 255]) + message + _END_BIT
    escaped = re.sub(rb"\0\0(?=[\0-\3])", b"\0\0\3", body)
    return packet[:at] + _START_CODE + bytes([_PREFIX_SEI << 1, 1]) + escaped + packet[at:]


def _in_hevc(packet: bytes) -> Iterator[bytes]:
    for unit in packet.split(_START_CODE):
        if unit.startswith(_RPU):
            yield unit.rstrip(b"\0")
        rest = unit[2:].replace(b"\0\0\3", b"\0\0") if unit and unit[0] >> 1 == _PREFIX_SEI else b""
        # A message's kind and its size are each a sum of bytes, of which all but the last are 255.
        while head := re.match(rb"(\xff*.)(\xff*.)", rest, re.DOTALL):
            end = head.end() + sum(head[2])
            if sum(head[1]) == _T35:
                yield rest[head.end() : end]
            rest = rest[end:]


def _in_av1(packet: bytes) -> Iterator[bytes]:
    for _, kind, body in _obus(packet):
        if kind == _METADATA_OBU and body[:1] == bytes([_T35]):
            yield body[1:].rstrip(b"\0").removesuffix(_END_BIT)


def _obus(packet: bytes) -> Iterator[tuple[int, int, bytes]]:
    """The place, the kind and the content of each."""
    start = 0
    while start < len(packet):
        has_extension = packet[start] >> 2 & 1
        length = re.compile(rb"[\x80-\xff]*.?", re.DOTALL).match(packet, start + 1 + has_extension)
        assert length is not None
        end = length.end() + sum((byte & 0x7F) << 7 * place for place, byte in enumerate(length[0]))
        yield start, packet[start] >> 3 & 0xF, packet[length.end() : end]
        start = end
