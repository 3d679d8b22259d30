"""Scene cuts and repeated frames."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from vdenoise.media.picture import Array
from vdenoise.tensors.operations import PLAIN, Operations
from vdenoise.tensors.warp import scale_flow

_EXACT_MEAN_DIFFERENCE = 0.1 / 255
_EXACT_LARGEST_DIFFERENCE = 3.5 / 255
_NEAR_MEAN_DIFFERENCE = 1.2 / 255
_NEAR_BLOCK_DIFFERENCE = 3.5 / 255
_NEAR_SHARE = 0.25
"""Of the difference between two frames nearby that are no repeats."""
_BLOCK_SIDE = 4
"""In positions."""


def _shrunk(image: Tensor, width: int, ops: Operations) -> Tensor:
    width = min(width, image.shape[3])
    return ops.shrink(image, (max(1, round(image.shape[2] * width / image.shape[3])), width))


def thumbnail_of(guide: Tensor, ops: Operations = PLAIN) -> Tensor:
    return _shrunk(guide, 80, ops)


def cut_evidence(current: Tensor, previous: Tensor, flow: Tensor, ops: Operations = PLAIN) -> Tensor:
    """Of two thumbnails: how much they differ at a glance, then the covariance of their detail once it is aligned."""
    difference = _shrunk(current - previous, 12, ops).abs().mean()
    # Smoothing keeps the flow from bending one scene into another, patch by patch.
    pair = torch.cat([current, ops.warp(previous, ops.box(scale_flow(flow, current.shape[2:]), 7))], dim=1)
    detail = (pair - ops.gaussian(pair, 3))[0].flatten(1)
    return torch.cat([difference[None], (detail @ detail.T).flatten() / detail.shape[1]])


def is_cut(evidence: Array) -> bool:
    """Whether two frames show different scenes: they differ at a glance, and motion does not explain it."""
    difference, own, shared, _, other = evidence.tolist()
    # The floor makes featureless frames agree, as in a fade.
    return bool(difference >= 4 and (shared + 1) / ((own * other + 1e-6) ** 0.5 + 1) < 0.5)


def frame_difference(current: Tensor, previous: Tensor, ops: Operations = PLAIN) -> Tensor:
    """Of two packed frames: their mean difference; and, if that is small, the largest of a sample and of a block."""
    mean = (current[..., ::8, ::8] - previous[..., ::8, ::8]).abs_().mean()
    if not ops.may_hold(mean <= _NEAR_MEAN_DIFFERENCE):
        return torch.stack([mean, mean + 1, mean + 1])
    difference = (current - previous).abs_()
    blocks = ops.shrink(difference, [max(1, side // _BLOCK_SIDE) for side in difference.shape[2:]])
    return torch.stack([mean, difference.amax(), blocks.amax()])


def is_repeat(difference: Array, nearby_means: Sequence[float] = ()) -> bool:
    """Whether two frames are one picture, noise included, but for what an encoder has done to them.

    `difference` is their `frame_difference`, and `nearby_means` has the mean differences of the frames around them.
    """
    mean, largest, largest_block = difference.tolist()
    if mean <= _EXACT_MEAN_DIFFERENCE and largest < _EXACT_LARGEST_DIFFERENCE:
        return True
    # Faint noise on a fixed shot is as small a difference, but is as large between all frames.
    return bool(
        mean <= min(_NEAR_MEAN_DIFFERENCE, _NEAR_SHARE * max(nearby_means, default=0))
        and largest_block <= _NEAR_BLOCK_DIFFERENCE
    )
