"""Prepare a result for its one rounding: bars stay exact, and smooth areas are dithered so that they do not band.

Noise hides the steps between the levels of a gradient. Once it is gone, plain rounding would draw them as contours.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from vdenoise.media.picture import Array
from vdenoise.media.samples import Rounding
from vdenoise.tensors.constants import constant
from vdenoise.tensors.filters import box, resize_map, rising
from vdenoise.tensors.host import is_on_host
from vdenoise.tensors.packing import Planes

_SPACING = 4
"""Where to dither is judged on every fourth pixel of every fourth row."""
_SLOPES = (0.2, 0.1)
"""In levels for each pixel. The dither fades in between these, as the steps become wide enough to be seen."""
_REMOVED = (0.3, 0.5)
"""In levels. It also fades in with the noise that was removed, so that clean graphics stay clean."""
_SAMPLES_OF_A_LINE = 128
_PLASTIC_NUMBER = 1.324717957244746


def _plain_lines(planes: Tensor, sparseness: int) -> tuple[Tensor, Tensor]:
    """Which rows and which columns have one value in all their samples, or in one of every `sparseness` of those."""
    down, across = (max(1, side // _SAMPLES_OF_A_LINE) * sparseness for side in planes.shape[2:])
    rows, columns = (
        planes[..., ::across].aminmax(dim=3, keepdim=True),
        planes[:, :, ::down].aminmax(dim=2, keepdim=True),
    )
    return rows.min == rows.max, columns.min == columns.max


def with_bars_of(noisy: Planes, result: Planes) -> Planes:
    """`result`, but for the rows and columns that have one value from end to end, and so have no noise."""

    def with_bars(before: Tensor, after: Tensor) -> Tensor:
        # Most frames have none, which a few samples show. To ask that would keep a device waiting.
        if is_on_host(before) and not any(lines.any() for lines in _plain_lines(before, 16)):
            return after
        rows, columns = _plain_lines(before, 1)
        return torch.where(rows | columns, before, after)

    return replace(result, groups=tuple(map(with_bars, noisy.groups, result.groups)))


def _pattern(height: int, width: int) -> Array:
    """Roberts' R2 sequence, which spreads its values evenly over any small area.

    It is the same in each frame, so it does not flicker, costs an encoder little, and is the same after a resume. It
    stays just under half a level, so a sample that lies on a level keeps it.
    """
    phase = np.arange(width) / _PLASTIC_NUMBER + np.arange(height)[:, None] / _PLASTIC_NUMBER**2
    return (phase % 1 - 0.5) * 0.98


def dithered(result: Planes, luma_change: Tensor, rounding: Rounding, gain: float) -> Planes:
    """`gain` is that of the transform, which is yet to be undone."""
    steps = [rounding.step * gain / levels.unit for levels in rounding.levels]
    first = result.groups[0]
    luma = first[:, first.shape[1] // 2, None, ::_SPACING, ::_SPACING]
    if min(luma.shape[2:]) < 2:
        return result
    # On a slope, the two diagonals of a square together rise by twice as much as its side.
    rise = (luma[..., 1:, 1:] - luma[..., :-1, :-1]).abs_().add_((luma[..., 1:, :-1] - luma[..., :-1, 1:]).abs_())
    removed = luma_change[..., _SPACING::_SPACING, _SPACING::_SPACING].abs()
    amount = rising(box(rise, 3), *(2 * _SPACING * slope * steps[0] for slope in _SLOPES))
    amount.mul_(rising(box(removed, 3), *(size * steps[0] for size in _REMOVED)))

    def with_dither(group: Tensor, step: float) -> Tensor:
        size = group.shape[2:]
        return group.addcmul(resize_map(amount, size), constant(group.device, _pattern, *size), value=step)

    return replace(result, groups=tuple(map(with_dither, result.groups, steps)))
