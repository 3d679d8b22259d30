"""Hold the brightness and colour of each area to the input's.

Clipping and gamma give noise a mean of its own. A network learns to undo that, but can only guess how much there was,
so it shifts shadows and highlights by several levels. An area's mean may therefore move only as far as noise explains.
"""

from __future__ import annotations

import torch
from torch import Tensor

from vdenoise.noise.profile import BANDS
from vdenoise.tensors.constants import by_channel
from vdenoise.tensors.filters import pad_to
from vdenoise.tensors.operations import Operations

_CELL = 8
"""In pixels: the side of the cells whose means are held."""
_LARGE_CELL_PIXELS = 16
_UNSEEN_CHANGE = 0.001 / 255
_AREAS = (64, 32)
"""Sides in pixels of luma."""
_FREE_DRIFT = 0.5 / 255
_NOISE_SIGMAS = 2.5
_BROAD_SIDE = 32
"""In pixels: an octave beyond the broadest band of the noise map."""
_MOST_GROWTH = 3.0
"""Of the noise from one octave to the next."""
_LEAST_SIGMA = 0.1 / 255
_ROUNDS = 3
_UNTOUCHED = 0.5 / 255
"""Where the change is smaller than this, as in black bars, the correction fades out."""


def without_drift(
    luma: Tensor, chroma: Tensor, levels: Tensor, ops: Operations, *, allows_for_blotches: bool
) -> list[Tensor]:
    """The changes to the planes of 4:2:0, less what they would shift areas by. `levels` is the noise map."""
    cell = _LARGE_CELL_PIXELS if allows_for_blotches else _CELL
    changes, cells = ((luma, cell), (chroma, cell // 2)), [-(-side // cell) for side in luma.shape[2:]]
    means = left = torch.cat([_cell_means(change, side, ops) for change, side in changes], dim=1)
    broad, coarse = (
        torch.cat([levels[:, BANDS.index(f"{plane}_{scale}"), None] for plane in ("luma", "chroma", "chroma")], dim=1)
        for scale in ("broad", "coarse")
    )
    growth = (broad / (coarse + _LEAST_SIGMA)).clamp_(1, _MOST_GROWTH) if allows_for_blotches else 1
    # An area has a quarter as many samples of chroma, so their mean is twice as noisy.
    sigma = broad * by_channel(levels, 1, 2, 2)
    limits = [
        ops.resize_map(sigma * growth ** (side // _BROAD_SIDE).bit_length() * (_NOISE_SIGMAS / side), cells).clamp(
            min=_FREE_DRIFT
        )
        for side in _AREAS
    ]
    for window, low, high in [
        (side // cell, -limit, limit) for side, limit in zip(_AREAS, limits, strict=True)
    ] * _ROUNDS:
        drift = ops.box(left, window)
        # The opposite anchor undoes the half cell by which an even window is off centre.
        left = left - ops.box(drift - drift.clamp(low, high), window, anchor=window // 2 - 1)
    corrections = (means - left).split([1, 2], dim=1)
    return [
        _corrected(change, correction, side, ops)
        for (change, side), correction in zip(changes, corrections, strict=True)
    ]


def _cell_means(change: Tensor, side: int, ops: Operations) -> Tensor:
    padded = pad_to(change, side)
    return ops.shrink(padded, [length // side for length in padded.shape[2:]])


def _corrected(change: Tensor, correction: Tensor, side: int, ops: Operations) -> Tensor:
    if not ops.may_hold(correction.abs() > _UNSEEN_CHANGE):
        return change
    height, width = change.shape[2:]
    spread = ops.resize_map(correction * (1 / _UNTOUCHED), [length * side for length in correction.shape[2:]])
    return change.addcmul(ops.box(change.abs(), 3).clamp_(max=_UNTOUCHED), spread[..., :height, :width], value=-1)
