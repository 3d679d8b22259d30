"""A picture as the whole numbers that a codec or a file holds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from vdenoise.media.picture import Array, Colour, Picture
from vdenoise.native.library import kernels, run, suits


class Levels(NamedTuple):
    """The code of zero, the number of codes in one unit, and the highest code."""

    zero: float
    unit: float
    peak: int

    @property
    def kind(self) -> type[np.unsignedinteger[Any]]:
        return np.uint8 if self.peak <= 0xFF else np.uint16


class Rounding(NamedTuple):
    """The whole numbers that a result becomes."""

    levels: tuple[Levels, ...]
    """Of each plane. Without any, the result stays in floating point."""
    step: int = 1
    """How many of these codes make one of the output's, which are fewer if the colours are yet to be converted."""
    is_lossy: bool = False
    """Whether an encoder will then flatten the finest steps."""


FLOATS = Rounding(())


@dataclass(frozen=True, eq=False)
class Samples:
    """It can be a frame's `picture`, since calling it gives the floats."""

    planes: tuple[Array, ...]
    levels: tuple[Levels, ...]
    colour: Colour

    @classmethod
    def of_interleaved(cls, samples: Array, bits: int | None = None) -> Samples:
        """From full-range (H, W, 1) grey or (H, W, 3) RGB. By default they use all the bits of their type."""
        peak = 2 ** (bits or 8 * samples.itemsize) - 1
        planes = tuple(samples.transpose(2, 0, 1))
        return cls(planes, (Levels(0, peak, peak),) * len(planes), "grey" if len(planes) == 1 else "rgb")

    @classmethod
    def rounded(cls, picture: Picture, levels: tuple[Levels, ...]) -> Samples:
        planes = tuple(np.empty(plane.shape, levels[0].kind) for plane in picture.planes)
        for values, plane, own in zip(picture.planes, planes, levels, strict=True):
            to_samples(values, plane, own)
        return cls(planes, levels, picture.colour)

    def __call__(self) -> Picture:
        return Picture(tuple(map(to_floats, self.planes, self.levels)), self.colour)


def to_floats(samples: Array, levels: Levels) -> Array:
    if samples.dtype.kind == "f" or kernels() is None or samples.strides[1] != samples.itemsize:
        return np.asarray((samples.astype(np.float32) - np.float32(levels.zero)) * np.float32(1 / levels.unit))
    plane = np.empty(samples.shape, np.float32)
    height, width = samples.shape
    scale = float(levels.zero), 1 / levels.unit
    run("samples_to_floats", height, samples, samples.strides[0], samples.itemsize, *scale, plane, width)
    return plane


def to_samples(plane: Array, samples: Array, levels: Levels) -> None:
    """Round `plane` into `samples`, whose rows may be padded."""
    if suits(plane):
        scale = (float(levels.unit), levels.zero + 0.5, float(levels.peak))
        height, width = plane.shape
        run("floats_to_samples", height, plane, *scale, samples, samples.strides[0], samples.itemsize, width)
    else:
        samples[:] = np.clip(plane * np.float32(levels.unit) + np.float32(levels.zero + 0.5), 0, levels.peak)
