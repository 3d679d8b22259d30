"""Convolutions by conv.c, on grids of floats or of bytes."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vdenoise.native.library import kernels, run
from vdenoise.native.rounding import rounded

Array = NDArray[Any]
OUTPUTS_AT_ONCE = 8
QUAD = 4
"""The 8-bit channels that share one word."""
MAX_TAPS = 2048
_VECTOR_LANES = 16
_REACH = 2
"""How far a tap may lie outside the grid."""
_MARGIN_ROWS = _REACH + 3
"""Whole vectors are read, also at the very end."""
_HEADROOM = 1.03
"""Rounding may make weights larger."""


class _GridFields(ctypes.Structure):
    _fields_ = (("origin", ctypes.c_void_p), ("row_step", ctypes.c_ssize_t), ("channel_step", ctypes.c_ssize_t))


class Grid:
    """vectors.h's Grid. Its planes are float channels or, if it has a `zero` byte, groups of four 8-bit channels."""

    def __init__(self, planes: int, height: int, width: int, zero: int | None = None) -> None:
        self.height, self.width, self.zero = height, width, zero
        pitch = -(-(width + _REACH) // _VECTOR_LANES) * _VECTOR_LANES
        count = (height + 2 * _MARGIN_ROWS) * planes * pitch
        memory = np.empty(count + _VECTOR_LANES, np.float32 if zero is None else np.uint32)
        start = -memory.ctypes.data // memory.itemsize % _VECTOR_LANES
        whole = memory[start : start + count].reshape(-1, planes, pitch)
        rows = whole[_MARGIN_ROWS:-_MARGIN_ROWS]
        whole[:_MARGIN_ROWS] = whole[-_MARGIN_ROWS:] = rows[..., width:] = (zero or 0) * 0x01010101
        self.planes: Array = rows[..., :width].transpose(1, 0, 2)
        """(planes, height, width)."""
        self.fields = _GridFields(rows.ctypes.data, planes * pitch, pitch)

    def set_bytes(self, plane: int, channels: Array) -> None:
        """From (height, width, 4) bytes."""
        self.planes[plane] = np.ascontiguousarray(channels).view(np.uint32)[..., 0]


class Ending(IntEnum):
    TO_FLOATS = 0
    TO_BYTES = 1
    ADD_TO_BYTES = 2
    ADD_TO_DOUBLED_BYTES = 3


class _ConvFields(ctypes.Structure):
    _fields_ = (
        ("taps", ctypes.c_void_p),
        *((name, ctypes.c_ssize_t) for name in ("count", "strided")),
        *((name, ctypes.c_void_p) for name in ("weights", "scales", "biases")),
        *((name, ctypes.c_ssize_t) for name in ("outputs", "used", "width", "is_float", "ending")),
        ("target", _GridFields),
        *((name, ctypes.c_float) for name in ("slope", "zero")),
    )


def _dots() -> int:
    loaded = kernels()
    assert loaded is not None
    return loaded.dots


@dataclass(frozen=True)
class Term:
    """What one grid adds to a convolution."""

    weight: Array
    """(outputs, inputs, size, size). For bytes, it is for one step of each input."""
    zero: int | None = None
    """The input's zero byte; None for floats."""
    stride: int = 1
    dilation: int = 1

    @property
    def planes(self) -> int:
        inputs: int = self.weight.shape[1]
        return inputs if self.zero is None else -(-inputs // QUAD)

    @property
    def count(self) -> int:
        """Of its taps. Idle ones fill up the last of the groups in which the kernels take them."""
        taps: int = self.planes * self.weight.shape[2] ** 2
        return taps if self.zero is None else taps + -taps % _dots()

    def by_tap(self) -> Array:
        """(outputs, taps, the channels of a plane), in the order of `taps`."""
        outputs, inputs, size, _ = self.weight.shape
        depth = 1 if self.zero is None else QUAD
        padded = np.pad(self.weight, ((0, 0), (0, self.planes * depth - inputs), (0, 0), (0, 0)))
        taps = padded.reshape(outputs, self.planes, depth, -1).transpose(0, 1, 3, 2).reshape(outputs, -1, depth)
        return np.pad(taps, ((0, 0), (0, self.count - self.planes * size * size), (0, 0)))

    def taps(self, grid: Grid) -> Array:
        """conv.c's Tap for each plane, row and column of the kernel."""
        assert len(grid.planes) >= self.planes and grid.zero == self.zero
        fields, size = grid.fields, self.weight.shape[2]
        places = _tap_places(self.planes, size, self.dilation, fields.row_step, fields.channel_step)
        places = np.resize(places, (self.count, 2))
        places[:, 0] += fields.origin
        places[:, 1] = self.stride * fields.row_step
        return places


@lru_cache(maxsize=512)
def _tap_places(planes: int, size: int, dilation: int, row_step: int, channel_step: int) -> Array:
    """In the first of two columns, each tap's distance in bytes from a grid's origin."""
    offsets = (np.arange(size, dtype=np.intp) - (size - 1) // 2) * dilation
    assert np.abs(offsets).max() <= _REACH
    places = np.arange(planes)[:, None, None] * channel_step + offsets[:, None] * row_step + offsets
    return np.repeat(4 * places.reshape(-1, 1), 2, axis=1)


def _by_tap(terms: Sequence[Term]) -> Array:
    return np.concatenate([term.by_tap() for term in terms], axis=1)


def _fullness(terms: Sequence[Term]) -> Array:
    """For each output, the share of their range that its weights take. The kernels need it to be 1 at most."""
    weight = _by_tap(terms)
    dots = _dots()
    if dots == 1:
        return np.asarray(np.abs(weight).max(axis=(1, 2)) / 127)
    # Each half of a lane adds up the products of two channels, over `dots` taps, and has 16 bits for that.
    halves = weight.reshape(len(weight), -1, dots, 2, 2).transpose(2, 4, 0, 1, 3).reshape(2 * dots, len(weight), -1)
    return np.asarray(np.maximum(halves.clip(min=0).sum(axis=0), -halves.clip(max=0).sum(axis=0)).max(axis=1) / 127)


def _in_bytes(terms: Sequence[Term]) -> tuple[list[Term], Array]:
    """The terms with whole weights, as large as the kernels allow, and the size of a step for each output."""
    scales = _fullness(terms).clip(1e-12) * _HEADROOM
    while True:
        whole = [replace(term, weight=rounded(term.weight / scales[:, None, None, None])) for term in terms]
        if not (overflows := _fullness(whole) > 1).any():
            return whole, scales
        scales[overflows] *= _HEADROOM


class NativeConv:
    """The sum of `terms`, of which only the first may have a stride, then a leaky ReLU of `slope` below zero.

    Bytes are multiplied by weights that are rounded to bytes too, with a scale for each output.
    """

    def __init__(self, terms: Sequence[Term], bias: Array, *, slope: float = 1.0) -> None:
        self.slope, self.is_float = slope, terms[0].zero is None
        scales = np.ones(len(bias))
        if not self.is_float:
            terms, scales = _in_bytes(terms)
            bias = bias - scales * sum((term.zero or 0) * term.weight.sum(axis=(1, 2, 3)) for term in terms)
        self.used = len(bias)
        self.terms = terms
        spare = -len(bias) % OUTPUTS_AT_ONCE
        weight = np.pad(_by_tap(terms), ((0, spare), (0, 0), (0, 0))).astype(np.float32 if self.is_float else np.int8)
        self.outputs, self.count = weight.shape[:2]
        assert self.count <= MAX_TAPS
        self.scales, self.bias = (np.pad(values, (0, spare)).astype(np.float32) for values in (scales, bias))
        self.weight = np.ascontiguousarray(weight.reshape(-1, OUTPUTS_AT_ONCE, *weight.shape[1:]).transpose(0, 2, 1, 3))

    def __call__(self, *sources: Grid, zero: int | None = None, shift: Array | None = None) -> Grid:
        """The result as floats, or as bytes around `zero`. `shift` is one more bias."""
        height, width = self._size(sources[0])
        target = Grid(self.outputs if zero is None else self.outputs // QUAD, height, width, zero)
        self._run(sources, target, Ending.TO_FLOATS if zero is None else Ending.TO_BYTES, shift)
        return target

    def add_to(self, target: Grid, source: Grid) -> Grid:
        """Add the result to the bytes of `target`. If that is twice the size, see conv.c for the order of outputs."""
        is_doubled = target.width == 2 * source.width
        assert self.outputs == len(target.planes) * QUAD * (4 if is_doubled else 1)
        assert (target.height, target.width) == tuple(side * (2 if is_doubled else 1) for side in self._size(source))
        self._run([source], target, Ending.ADD_TO_DOUBLED_BYTES if is_doubled else Ending.ADD_TO_BYTES, None)
        return target

    def _size(self, source: Grid) -> tuple[int, int]:
        return source.height // self.terms[0].stride, source.width // self.terms[0].stride

    def _run(self, sources: Sequence[Grid], target: Grid, ending: Ending, shift: Array | None) -> None:
        height, width = self._size(sources[0])
        assert all((grid.height, grid.width) == (height, width) for grid in sources[1:])
        taps = [term.taps(grid) for term, grid in zip(self.terms, sources, strict=True)]
        table = np.concatenate(taps, dtype=np.intp)
        bias = self.bias.copy()
        if shift is not None:
            bias[: len(shift)] += shift
        fields = _ConvFields(
            taps=table.ctypes.data,
            count=self.count,
            strided=len(taps[0]) if self.terms[0].stride == 2 else 0,
            weights=self.weight.ctypes.data,
            scales=self.scales.ctypes.data,
            biases=bias.ctypes.data,
            outputs=self.outputs,
            used=self.used,
            width=width,
            is_float=self.is_float,
            ending=ending,
            target=target.fields,
            slope=self.slope,
            zero=target.zero or 0,
        )
        run("convolve", height, fields, shared=True)
