"""Sample images at fractional positions by plain indexing, which every device can do and differentiate."""

from __future__ import annotations

from itertools import product
from typing import Literal

import torch
from torch import Tensor

Sampling = Literal["nearest", "bilinear", "bicubic"]
Padding = Literal["border", "zeros"]
TORCH_CUBIC = -0.75
CATMULL_ROM = -0.5
"""Values of the parameter a of Keys' cubic kernel."""


def _taps(position: Tensor, mode: Sampling, a: float) -> list[tuple[Tensor, Tensor]]:
    """Along one axis: the index and the weight of each sample that counts."""
    if mode == "nearest":
        return [(position.round(), torch.ones_like(position))]
    first = position.floor()
    t = position - first
    if mode == "bilinear":
        return [(first, 1 - t), (first + 1, t)]
    near = [((a + 2) * x - (a + 3)) * x * x + 1 for x in (t, 1 - t)]
    far = [a * (((x - 5) * x + 8) * x - 4) for x in (1 + t, 2 - t)]
    return [(first - 1, far[0]), (first, near[0]), (first + 1, near[1]), (first + 2, far[1])]


def sample_by_indexing(
    image: Tensor, x: Tensor, y: Tensor, mode: Sampling, *, padding: Padding = "border", cubic: float = TORCH_CUBIC
) -> Tensor:
    """`image` (N, C, H, W) at the columns `x` and rows `y`, both (N, h, w) and in pixels."""
    batch, channels, height, width = image.shape
    total = image.new_zeros(batch, channels, *x.shape[1:])
    for (row, down), (column, across) in product(_taps(y, mode, cubic), _taps(x, mode, cubic)):
        inside_row, inside_column = row.clamp(0, height - 1), column.clamp(0, width - 1)
        weight = down * across
        if padding == "zeros":
            weight = weight * ((row == inside_row) & (column == inside_column))
        index = (inside_row.long() * width + inside_column.long()).flatten(1)[:, None].expand(-1, channels, -1)
        total = total + image.flatten(2).gather(2, index).view(total.shape) * weight[:, None]
    return total
