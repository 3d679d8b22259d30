"""`--sharpen`: bring out the fine detail of the denoised luma, with no halo, and without the noise that is left."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from vdenoise.tensors.filters import mirror_padded
from vdenoise.tensors.operations import Operations

_DETAIL_SIGMA = 1.0
"""In pixels."""
_GAIN = 1.5
"""On the detail, for each unit of the amount."""
_NOISE_LEFT = 0.15
"""The share of the noise's sigma that a flat area is taken to have left in its detail."""
_LEAST_DETAIL = 0.3 / 255
_OVERSHOOT = 1 / 255
"""How far a pixel may go beyond its neighbours. Without any, no line or point could gain contrast."""


def _extreme(x: Tensor, pick: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """The least or the greatest of each 3x3 square."""
    x = mirror_padded(x, 1, 1, 1, 1)
    x = pick(pick(x[..., :-2], x[..., 1:-1]), x[..., 2:])
    return pick(pick(x[..., :-2, :], x[..., 1:-1, :]), x[..., 2:, :])


def sharpening(luma: Tensor, sigma: Tensor, amount: float, ops: Operations) -> Tensor:
    """What to add to `luma`. `sigma` is the (rows, columns) map of the noise that it had."""
    detail = luma - ops.gaussian(luma, _DETAIL_SIGMA)
    floor = (ops.resize_map(sigma[None, None], luma.shape[2:]) * _NOISE_LEFT + _LEAST_DETAIL).square()
    share = (1 - floor / (ops.box(detail.square(), 5) + 1e-12)).clamp_(min=0)
    sharper = luma + detail * share * (_GAIN * amount)
    return sharper.clamp(_extreme(luma, torch.minimum) - _OVERSHOOT, _extreme(luma, torch.maximum) + _OVERSHOOT) - luma
