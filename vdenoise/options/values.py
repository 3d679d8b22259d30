"""The values of options that users write as text: times, rates and areas."""

from __future__ import annotations

import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Annotated, NamedTuple

from pydantic import Field

from vdenoise.errors import UsageError

SAMPLED_BANDS = 9
"""A noise sample gives the first so many bands of a noise map: all but those of what is new in each frame."""
_LONGEST_SECONDS = 10**7


@dataclass(frozen=True)
class FrameCount:
    """A time as a number of frames. The first frame is at 0."""

    frames: int

    def __str__(self) -> str:
        return f"{self.frames}f"


Time = float | FrameCount


def time_of(value: object) -> Time:
    """From seconds, or from text such as `90`, `1:30`, `0:01:30.5` or `120f`."""
    text = str(value).strip()
    if re.fullmatch(r"\d{1,9}f", text):
        return FrameCount(int(text[:-1]))
    try:
        parts = [float(part) for part in text.split(":")]
    except ValueError:
        parts = []
    seconds = float(sum(part * 60**place for place, part in enumerate(reversed(parts))))
    if not 1 <= len(parts) <= 3 or text.startswith("-") or min(parts) < 0 or not seconds < _LONGEST_SECONDS:
        raise ValueError("Give seconds, a time such as 1:30, or a frame such as 120f.")
    return seconds


@dataclass(frozen=True)
class Area:
    """A rectangle in pixels of the picture as a player shows it, and the time at which it is meant."""

    x: int
    y: int
    width: int
    height: int
    time: Time = 0.0

    def __str__(self) -> str:
        return f"{self.x},{self.y},{self.width},{self.height}" + (f"@{as_text(self.time)}" if self.time else "")


def area_of(value: object) -> Area:
    place, _, time = str(value).partition("@")
    if not re.fullmatch(r"\s*\d{1,6}\s*(,\s*\d{1,6}\s*){3}", place):
        raise ValueError("Write it as X,Y,WIDTH,HEIGHT, and add @TIME for a later frame.")
    x, y, width, height = map(int, place.split(","))
    return Area(x, y, width, height, time_of(time) if time else 0.0)


class Size(NamedTuple):
    width: int
    height: int

    def __str__(self) -> str:
        return f"{self.width}x{self.height}"


def size_of(value: object) -> Size:
    sides = re.fullmatch(r"([1-9]\d{0,4})x([1-9]\d{0,4})", str(value))
    if sides is None:
        raise ValueError("Write it as WIDTHxHEIGHT, such as 1280x720.")
    return Size(int(sides[1]), int(sides[2]))


Level = Annotated[float, Field(ge=0, allow_inf_nan=False)]


@dataclass(frozen=True)
class SampledNoise:
    """What was measured in one featureless area, in 8-bit units."""

    brightness: Annotated[float, Field(allow_inf_nan=False)]
    bands: Annotated[tuple[Level, ...], Field(min_length=SAMPLED_BANDS, max_length=SAMPLED_BANDS)]


def rate_of(value: object) -> Fraction:
    """`25`, `30000/1001`, or the usual short forms of the NTSC rates."""
    try:
        rate = Fraction(str(value))
    except (ValueError, ZeroDivisionError):
        raise ValueError("Give a number, or a fraction such as 30000/1001.") from None
    if not 0 < rate < _LONGEST_SECONDS:
        raise UsageError("--fps must be above zero.")
    if isinstance(value, Fraction):
        return value
    ntsc = Fraction(round(rate) * 1000, 1001)
    return ntsc if rate.denominator > 1 and abs(rate - ntsc) < 0.005 else rate.limit_denominator(10000)


def pairs_of(value: object) -> dict[str, str]:
    """From a dict, or from a list of `KEY=VALUE`."""
    if isinstance(value, dict):
        return {str(key): str(item) for key, item in value.items()}
    if not isinstance(value, list | tuple) or not all("=" in str(pair)[1:] for pair in value):
        raise ValueError("Write it as KEY=VALUE.")
    return dict(str(pair).split("=", 1) for pair in value)


def as_text(value: object) -> str:
    """As it is typed after a flag."""
    return f"{value:.12g}" if isinstance(value, float) else str(value)
