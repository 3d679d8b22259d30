"""Open a video, refuse one that cannot be worked on, and find out what it is."""

from __future__ import annotations

import re
import struct
import sys
from collections import Counter
from contextlib import suppress
from fractions import Fraction
from pathlib import Path

import av
from av.container import InputContainer
from av.stream import Disposition

from vdenoise.errors import UsageError, VdenoiseError
from vdenoise.media.frames import LIMITS, MAX_PIXELS, Crop, Hdr10, VideoInfo, check_size
from vdenoise.media.pixels import layout_of
from vdenoise.media.video.dolby_vision import can_be_kept
from vdenoise.media.video.ffmpeg import local, run_ffmpeg
from vdenoise.media.video.mp4 import top_level_boxes
from vdenoise.media.video.side_data import DOLBY_VISION, kinds_in

PIPE = Path("-")
_FIRST_FIELD = {2: "top", 4: "top", 3: "bottom", 5: "bottom"}
_BARE_FORMATS = ("h264", "hevc", "vvc", "mjpeg", "obu", "av1", "vc1")
MAX_RATE = 1000
_PACKETS_LOOKED_AT = 2000
_Y4M_FRAME = b"FRAME\n"
_TEXT_FORMATS = ("tty", "bin", "xbin", "adf", "idf")


def require_file(path: Path) -> None:
    if not path.exists():
        raise VdenoiseError(f"{path} does not exist.")
    if path.is_file() and not path.stat().st_size:
        raise VdenoiseError(f"{path} is empty.")
    if path.is_fifo():
        raise VdenoiseError(
            f"{path} is a pipe, which can be read only once. Send Y4M to stdin, and name - as the input."
        )


class CountedPipe:
    """Standard input, which knows how many bytes it has given."""

    def __init__(self) -> None:
        self.given = 0

    def read(self, size: int) -> bytes:
        data = sys.stdin.buffer.read(size)
        self.given += len(data)
        return data


def open_input(path: Path, pipe: CountedPipe | None = None, *, most_pixels: int = MAX_PIXELS) -> InputContainer:
    """Open a file, or Y4M on standard input. Nothing that the file refers to is fetched from a network."""
    try:
        if path == PIPE:
            return av.open(pipe or CountedPipe(), "r", "yuv4mpegpipe")
        require_file(path)
        # With sortdts an AVI is read by its index, so that what follows damage keeps its time.
        options = {"protocol_whitelist": "file", "pattern_type": "none", "fflags": "+sortdts"}
        limit = {"max_pixels": str(most_pixels)}
        return av.open(local(path), "r", options=limit, container_options=options, metadata_errors="surrogateescape")
    except av.FFmpegError as error:
        if path == PIPE:
            raise VdenoiseError(
                "standard input does not hold Y4M. Feed it with `ffmpeg -i IN -f yuv4mpegpipe -`."
            ) from error
        if isinstance(error, PermissionError):
            raise VdenoiseError(f"cannot read {path}: permission denied.") from error
        if path.is_file() and _has_no_index(path):
            raise VdenoiseError(
                f"{path} is truncated, and ends before its index. No player can read it, and nor can --salvage.\n"
                "A tool such as untrunc can rebuild the index from a whole recording of the same camera."
            ) from error
        raise VdenoiseError(
            f"cannot read {path}: it is not a video, or it is truncated, or its frames exceed {LIMITS}."
        ) from error


def main_stream(container: InputContainer, path: Path, index: int | None = None) -> av.VideoStream:
    """Stream `index`, or the first video stream that is neither cover art nor a still. Its header is checked."""
    streams = [stream for stream in container.streams.video if Disposition.attached_pic not in stream.disposition]
    if not streams or container.format.name in _TEXT_FORMATS:
        raise VdenoiseError(f"{path} has no video{': it holds only audio' if container.streams.audio else ''}.")
    numbers = [stream.index for stream in streams]
    if index is None:
        index = _first_moving(path, numbers) if len(numbers) > 1 else numbers[0]
    elif index not in numbers:
        raise UsageError(
            f"stream {index} of {path} is no video. Its video streams are: {', '.join(map(str, numbers))}."
        )
    stream = streams[numbers.index(index)]
    if stream.codec_context is None:
        raise VdenoiseError(f"{path} uses an unknown video codec, which cannot be decoded.")
    check_size(path, stream.codec_context.width, stream.codec_context.height)
    return stream


def _first_moving(path: Path, numbers: list[int]) -> int:
    """The first of these streams that has more than one frame, which not every header tells."""
    packets = Counter[int]()
    with open_input(path) as container, suppress(av.FFmpegError):
        for packet in container.demux([container.streams[number] for number in numbers]):
            packets[packet.stream.index] += packet.size > 0
            if packets[numbers[0]] > 1 or packets.total() > _PACKETS_LOOKED_AT:
                break
    return next((number for number in numbers if packets[number] > 1), numbers[0])


def truncation(container: InputContainer, stream: av.VideoStream, path: Path) -> str | None:
    """How the file is cut short, if its header tells."""
    if path.is_file() and (promised := _promised_size(container, stream, path)) > path.stat().st_size:
        return f"it has {path.stat().st_size} of {promised} bytes"
    return None


def is_bare(container: InputContainer) -> bool:
    """Whether it is an elementary stream with no times of its own."""
    return container.format.name in _BARE_FORMATS


def _has_no_index(path: Path) -> bool:
    """Whether it begins as an MP4 or MOV does, and ends before its index."""
    boxes = top_level_boxes(path)
    return b"mdat" in boxes and b"moov" not in boxes


def _promised_size(container: InputContainer, stream: av.VideoStream, path: Path) -> int:
    """How long the header says that the file is, or 0 if it does not say."""
    if "mp4" in container.format.name:
        entries = stream.index_entries
        return entries[len(entries) - 1].pos + entries[len(entries) - 1].size if len(entries) else 0
    if container.format.name == "yuv4mpegpipe":
        return _size_of_whole_frames(path)
    with path.open("rb") as file:
        head = file.read(256)
    if head.startswith(b"RIFF") and (size := int.from_bytes(head[4:8], "little")) < 0xFFFFFFFF:
        return size
    if "matroska" in container.format.name and 0 < (at := head.find(b"\x18\x53\x80\x67")) < 240:
        length = 9 - head[at + 4].bit_length()
        unknown = 2 ** (7 * length) - 1
        size = int.from_bytes(head[at + 4 : at + 4 + length], "big") & unknown
        return 0 if size == unknown else at + 4 + length + size
    return 0


def _size_of_whole_frames(path: Path) -> int:
    """Y4M states no length, but all its frames have the same."""
    with open_input(path) as container, path.open("rb") as file:
        start = len(file.readline())
        first = next(container.demux())
        step = len(_Y4M_FRAME) + first.size
        frames = -(-(path.stat().st_size - start) // step)
        # Frames with notes in their headers, which hardly any program writes, lie elsewhere.
        file.seek(start + max(0, frames - 1) * step)
        return start + frames * step if first.size and _Y4M_FRAME.startswith(file.read(len(_Y4M_FRAME))) else 0


def describe(stream: av.VideoStream, first: av.VideoFrame, path: Path) -> VideoInfo:
    """What a stream and its first frame say."""
    side = {key.name: bytes(data) for key, data in first.side_data.items()}
    shown = _shown_by_ffmpeg(path, stream.index) if path.is_file() else {}
    first_field = {"T": "top", "B": "bottom"}.get(shown.get("i", "")) or _FIRST_FIELD.get(
        stream.codec_context.field_order
    )
    rates = (stream.average_rate, stream.guessed_rate)
    rate = next((Fraction(r) for r in rates if r and 0 < r < MAX_RATE), Fraction(25))
    container = stream.container
    seconds = (container.duration or 0) / av.time_base if isinstance(container, InputContainer) else 0
    aspect = stream.sample_aspect_ratio or stream.codec_context.sample_aspect_ratio
    return VideoInfo(
        width=first.width,
        height=first.height,
        layout=layout_of(first.format.name, first.color_range),
        rate=rate,
        time_base=Fraction(stream.time_base or 1 / rate),
        frames=stream.frames or round(seconds * rate) or None,
        codec=stream.codec_context.codec.canonical_name,
        profile=stream.profile or "",
        matrix=first.colorspace,
        primaries=first.color_primaries,
        transfer=first.color_trc,
        range_is_tagged=bool(first.color_range),
        chroma_siting=None if shown.get("cl", "unspecified") == "unspecified" else shown["cl"],
        pixel_aspect=Fraction(aspect) if aspect else None,
        display_matrix=struct.unpack("9i", side["DISPLAYMATRIX"]) if "DISPLAYMATRIX" in side else None,
        first_field=(first_field or "top") if first.interlaced_frame else None,  # type: ignore[arg-type]
        hdr=_hdr(side),
        dolby_vision=DOLBY_VISION in side and can_be_kept(side[DOLBY_VISION], path),
        crop=Crop(*map(int, shown["crop"].split("/"))) if "crop" in shown else None,
        side_data=kinds_in(first),
    )


def _shown_by_ffmpeg(path: Path, index: int) -> dict[str, str]:
    """PyAV gives neither a frame's chroma siting, nor its field order, nor the container's cropping."""
    reading = ["-protocol_whitelist", "file", "-noautorotate", "-threads", 1, "-i", local(path), "-map", f"0:{index}"]
    done = run_ffmpeg(*reading, "-frames:v", 1, "-vf", "showinfo=checksum=0", "-f", "null", "-")
    log = done.stderr.decode(errors="replace")
    frame = re.search(r"showinfo.* n: +0 .*", log)
    crop = re.search(rf"Stream #0:{index}\b(?:(?!Stream #).)*?Frame [Cc]ropping: ([\d/]+)", log, re.DOTALL)
    return dict(re.findall(r" (cl|i):(\w+)", frame[0] if frame else "")) | ({"crop": crop[1]} if crop else {})


def _hdr(side: dict[str, bytes]) -> Hdr10:
    mastering = light_level = None
    if "MASTERING_DISPLAY_METADATA" in side:
        numbers = struct.unpack_from("20i", side["MASTERING_DISPLAY_METADATA"])
        mastering = tuple(Fraction(a, b or 1) for a, b in zip(numbers[::2], numbers[1::2], strict=True))
    if "CONTENT_LIGHT_LEVEL" in side:
        light_level = struct.unpack_from("2I", side["CONTENT_LIGHT_LEVEL"])
    return Hdr10(mastering, light_level)
