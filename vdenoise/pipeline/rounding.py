"""Prepare a result for its one rounding: bars stay exact, and smooth areas are dithered so that they do not band.

Noise hides the steps between the levels of a gradient. Once it is gone, plain rounding would draw them as contours.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import cv2
import numpy as np
import torch
from torch import Tensor

from vdenoise.backends.torch_backend import TorchBackend
from vdenoise.media.picture import Array
from vdenoise.media.samples import FLOATS, Rounding, Samples
from vdenoise.noise.profile import NoiseProfile
from vdenoise.pipeline.frames import Denoised, FinishedFrame, RoundedFrame
from vdenoise.stages import Stage
from vdenoise.tensors.constants import constant
from vdenoise.tensors.filters import rising
from vdenoise.tensors.operations import Operations
from vdenoise.tensors.packing import Planes

_SPACING = 4
"""Where to dither is judged on every fourth pixel of every fourth row."""
_SLOPES = (0.2, 0.1)
"""In levels for each pixel. The dither fades in between these, as the steps become wide enough to be seen."""
_REMOVED = (0.3, 0.5)
"""In levels. It also fades in with the noise that was removed, so that clean graphics stay clean."""
_SAMPLES_OF_A_LINE = 128
_PATTERN_SIDE_PIXELS = 256
_GRAIN_SIGMA = 0.7
"""In levels. A lossy encoder flattens a dither, and the bands come back. It keeps a grain this strong."""


def _plain_lines(planes: Tensor, sparseness: int) -> tuple[Tensor, Tensor]:
    """Which rows and which columns have one value in all their samples, or in one of every `sparseness` of those."""
    down, across = (max(1, side // _SAMPLES_OF_A_LINE) * sparseness for side in planes.shape[2:])
    rows, columns = (
        planes[..., ::across].aminmax(dim=3, keepdim=True),
        planes[:, :, ::down].aminmax(dim=2, keepdim=True),
    )
    return rows.min == rows.max, columns.min == columns.max


def with_bars_of(noisy: Planes, result: Planes, ops: Operations) -> Planes:
    """`result`, but for the rows and columns that have one value from end to end, and so have no noise."""

    def with_bars(before: Tensor, after: Tensor) -> Tensor:
        # Most frames have none, which a few samples show.
        if not any(map(ops.may_hold, _plain_lines(before, 16))):
            return after
        rows, columns = _plain_lines(before, 1)
        return torch.where(rows | columns, before, after)

    return replace(result, groups=tuple(map(with_bars, noisy.groups, result.groups)))


def _pattern(height: int, width: int, is_grain: bool) -> Array:
    """It is the same in each frame, so it does not flicker, costs an encoder little, and is the same after a resume.

    A dither is fine noise with no direction. It stays just under half a level, so a sample on a level keeps that.
    """
    noise = np.random.RandomState(0).standard_normal((_PATTERN_SIDE_PIXELS, _PATTERN_SIDE_PIXELS))
    if is_grain:
        # An encoder drops the very finest grain first.
        tile = cv2.GaussianBlur(noise, (0, 0), 0.5)
        tile *= _GRAIN_SIGMA / tile.std()
    else:
        tile = noise
        for _ in range(6):
            around = sum(
                np.roll(tile, (y, x), (0, 1)) / (1 + x * x + y * y) for y in range(-2, 3) for x in range(-2, 3)
            )
            tile = ((tile - around / 7).argsort(axis=None).argsort().reshape(tile.shape) / (tile.size - 1) - 0.5) * 0.98
    return np.tile(tile, (-(-height // _PATTERN_SIDE_PIXELS), -(-width // _PATTERN_SIDE_PIXELS)))[:height, :width]


def dithered(result: Planes, luma_change: Tensor, rounding: Rounding, gain: float, ops: Operations) -> Planes:
    """`gain` is that of the transform, which is yet to be undone."""
    steps = [rounding.step * gain / levels.unit for levels in rounding.levels]
    first = result.groups[0]
    luma = first[:, first.shape[1] // 2, None, ::_SPACING, ::_SPACING]
    if min(luma.shape[2:]) < 2:
        return result
    # On a slope, the two diagonals of a square together rise by twice as much as its side.
    rise = (luma[..., 1:, 1:] - luma[..., :-1, :-1]).abs_().add_((luma[..., 1:, :-1] - luma[..., :-1, 1:]).abs_())
    removed = luma_change[..., _SPACING::_SPACING, _SPACING::_SPACING].abs()
    amount = rising(ops.box(rise, 3), *(2 * _SPACING * slope * steps[0] for slope in _SLOPES))
    amount.mul_(rising(ops.box(removed, 3), *(size * steps[0] for size in _REMOVED)))

    def with_dither(group: Tensor, step: float) -> Tensor:
        size = group.shape[2:]
        return group.addcmul(
            ops.resize_map(amount, size),
            constant(group.device, _pattern, *size, rounding.is_lossy and group is first),
            value=step,
        )

    return replace(result, groups=tuple(map(with_dither, result.groups, steps)))


class Rounder(Stage[FinishedFrame, RoundedFrame]):
    """It also undoes the transform, and starts each result on its way to the host."""

    def __init__(self, backend: TorchBackend, rounding: Rounding | None) -> None:
        """Without a `rounding`, each frame goes back as it came: as the same whole numbers, or as floats."""
        self.backend, self.rounding = backend, rounding

    def push(self, finished: FinishedFrame) -> Iterable[RoundedFrame]:
        source, planes, ops = finished.uploaded.source, finished.result, self.backend.ops
        given = source.frame.picture
        rounding = self.rounding or (Rounding(given.levels) if isinstance(given, Samples) else FLOATS)
        if finished.luma_change is not None:
            planes = with_bars_of(finished.noisy, planes, ops)
            if rounding.levels:
                planes = dithered(planes, finished.luma_change, rounding, source.transform.gain, ops)

        def original() -> Planes:
            return (self.backend.upload(given) if source.repaired else finished.uploaded.picture).planes()

        picture = self.backend.download(source.transform.invert(planes, original), rounding.levels)
        return [RoundedFrame(source, picture, finished.measurements)]


def arrived(rounded: RoundedFrame) -> Denoised:
    """Wait until all of it is on the host."""
    measured, gain = rounded.measurements, rounded.source.transform.gain
    return Denoised(
        source=rounded.source,
        picture=rounded.picture.wait(),
        scene=measured.scene,
        noise=measured.noise.download.wait()[0] / gain,
        profile=NoiseProfile(measured.noise.profile.bands / gain),
        change=float(measured.change.wait()),
        maps={name: download.wait() for name, download in measured.maps.items()},
    )
