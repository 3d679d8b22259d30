"""What every source of frames, and every kind of output, has in common."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any, Literal, NamedTuple, Protocol

from vdenoise.errors import VdenoiseError
from vdenoise.media.grain.model import FrameGrain
from vdenoise.media.layout import Layout
from vdenoise.media.picture import Array, Picture

LONGEST_SIDE = 16384
MAX_PIXELS = 150_000_000
LIMITS = f"{LONGEST_SIDE} pixels a side and {MAX_PIXELS // 10**6} megapixels"
UNSPECIFIED = 2
"""FFmpeg's number for an unknown matrix, primaries or transfer."""


def check_size(name: object, width: int, height: int) -> None:
    if max(width, height) > LONGEST_SIDE or width * height > MAX_PIXELS:
        raise VdenoiseError(f"{name} has frames of {width}x{height}, beyond the limit of {LIMITS}.")


@dataclass(frozen=True)
class Hdr10:
    """Static HDR metadata: red, green, blue and white as x, y; then the least and most luminance in cd/m2."""

    mastering: tuple[Fraction, ...] | None = None
    light_level: tuple[int, int] | None = None


class Crop(NamedTuple):
    """The pixels at each edge that a player is asked to hide."""

    left: int
    right: int
    top: int
    bottom: int


@dataclass(frozen=True)
class VideoInfo:
    """Everything about a video that is the same for each frame. Colour tags are FFmpeg's numbers."""

    width: int
    height: int
    layout: Layout
    rate: Fraction
    time_base: Fraction
    frames: int | None = None
    """From the header, so possibly wrong."""
    codec: str = ""
    """Empty for images."""
    profile: str = ""
    matrix: int = UNSPECIFIED
    primaries: int = UNSPECIFIED
    transfer: int = UNSPECIFIED
    range_is_tagged: bool = True
    chroma_siting: str | None = None
    pixel_aspect: Fraction | None = None
    display_matrix: tuple[int, ...] | None = None
    first_field: Literal["top", "bottom"] | None = None
    hdr: Hdr10 = Hdr10()
    dolby_vision: bool = False
    """Whether each frame has Dolby Vision metadata that still holds after denoising."""
    crop: Crop | None = None
    side_data: frozenset[str] = frozenset()
    """The kinds that the first frame has."""


@dataclass(frozen=True)
class Frame:
    """One frame, kept in its compact stored form until asked for. Times are in the video's time base."""

    pts: int
    duration: int
    picture: Callable[[], Picture]
    alpha: Callable[[], Array] | None = None
    origin: Path | None = None
    """The image file that it came from, if any."""
    series: int = 0
    """Frames of different series, such as a hyperstack's channels, have nothing to do with one another."""
    side_data: frozenset[str] = frozenset()
    """The kinds of side data that it has."""
    decoded: Any = None
    """The decoder's own form of it: a frame that holds that side data, or the samples of an image of floats."""
    noisy: Callable[[], Picture] | None = None
    """Of a denoised frame, the picture that it was before."""
    grain: FrameGrain | None = None


def frames_of(pictures: Iterable[Picture]) -> Iterator[Frame]:
    """Pictures as the frames of a clip that has no file."""
    return (Frame(number, 1, picture) for number, picture in enumerate(pictures))


class Source(Protocol):
    info: VideoInfo
    files: list[Path]
    """What it reads. Empty for a pipe, which can be read only once."""

    def frames(self, start: int | None = None) -> Iterator[Frame]:
        """The frames from the time `start` on, with strictly rising times."""

    def timeline(self) -> list[int]:
        """The time of each frame."""


@dataclass(frozen=True)
class EncodedFrame:
    """One encoded frame: a packet of video, or a whole image file."""

    data: bytes
    pts: int
    duration: int
    is_key: bool = True
    extra: bytes = b""
    """An image's file name, or the alpha of a VP9 packet."""


class Encoder(Protocol):
    """Encodes one run of frames, which can be decoded without any other."""

    def encode(self, frame: Frame) -> Iterable[EncodedFrame]: ...

    def flush(self) -> Iterable[EncodedFrame]: ...

    def close(self) -> None:
        """Free what it holds, whether or not it was flushed."""
        return


class Sink(Protocol):
    """An output. Encoding is apart from writing, so that runs can be encoded anywhere and joined afterwards."""

    def encoder(self) -> Encoder: ...

    def write(self, coded: Callable[[], Iterator[EncodedFrame]], path: Path) -> None:
        """Write the whole output. `coded` may be called more than once."""

    def count(self, path: Path) -> int:
        """The frames that are really in what `write` has written."""


@dataclass(frozen=True)
class IntraEncoder(Encoder):
    """The encoder of a format whose frames do not depend on one another."""

    code: Callable[[Frame], EncodedFrame]

    def encode(self, frame: Frame) -> list[EncodedFrame]:
        return [self.code(frame)]

    def flush(self) -> list[EncodedFrame]:
        return []
