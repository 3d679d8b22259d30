"""What can be said of a `yuv420` cell from the cells at its sides alone."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn import functional

from vdenoise.nn.whitening import cell_means, per_channel

SIDES = ((-1, 0), (0, -1), (0, 1), (1, 0))


def shifted(frame: Tensor, offsets: Iterable[tuple[int, ...]]) -> list[Tensor]:
    height, width = frame.shape[-2:]
    # Reflection brings in the cell at an odd offset; repeating the border would bring in the cell itself.
    padded = functional.pad(frame, (1, 1, 1, 1), mode="reflect")
    return [padded[..., 1 + y : 1 + y + height, 1 + x : 1 + x + width] for y, x in offsets]


def blind_mean(frame: Tensor) -> Tensor:
    """For each cell, the mean of the four cells at its sides."""
    above, left, right, below = shifted(frame, SIDES)
    return per_channel(cell_means(above + left + right + below, "yuv420") / 4, "yuv420")


def compress(x: Tensor) -> Tensor:
    """Unlike `soft_clip` this never saturates: the variance of a clean edge must still be seen."""
    return x * torch.rsqrt(1 + x.abs() * 0.25)
