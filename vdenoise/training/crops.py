"""Cut a batch out of prepared clips. It stays in float16 until it is on the device, to keep the host's work small."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from vdenoise.media.picture import Array
from vdenoise.training.samples import Sample

Allocate = Callable[[Sequence[int]], Tensor]
"""Gives an empty float16 tensor of a shape, on the host."""

_CODEC_GRID = 4
"""In positions. Encoders work on blocks of 8 pixels. Most crops start on them, as whole frames do."""
_ON_GRID_SHARE = 0.8
_REVERSED_SHARE = 0.15


@dataclass(frozen=True)
class Crops:
    """Each tensor is (T, N, C, h, w). Flows are one fewer, and have two channels to the frame before and two back."""

    noisy: Tensor
    targets: Tensor
    flow: Tensor
    clean_flow: Tensor | None
    corners: Tensor
    """(T, N, 2): the x and y of each crop in its frame. The flows do not allow yet for how the crops move."""


def frame_order(sample: Sample, length: int, rng: Generator) -> list[int]:
    """`length` frames in a row, forwards or backwards."""
    first = int(rng.integers(len(sample.noisy) - length + 1))
    order = list(range(first, first + length))
    return order[::-1] if rng.random() < _REVERSED_SHARE else order


def _track(sample: Sample, order: list[int], side: int, rng: Generator) -> Array:
    """The corner (x, y) in each frame of a square that follows the motion, so that little of that leaves it."""
    height, width = sample.noisy.shape[2:]
    # Of several scenes side by side, the crop stays in one.
    left = height * int(rng.integers(width // height)) if width > height else 0
    room = min(height, width) - side
    x, y = rng.integers(room + 1, size=2).tolist()
    corners = [(x, y)]
    for t, following in pairwise(order):
        across, down = sample.flow_between(t, following)[:, y + side // 2, left + x + side // 2].tolist()
        x, y = min(max(x + round(across), 0), room), min(max(y + round(down), 0), room)
        corners.append((x, y))
    grid = _CODEC_GRID if rng.random() < _ON_GRID_SHARE else 1
    return np.asarray(np.array(corners) // grid * grid + (left, 0))


def cut(samples: list[Sample], orders: list[list[int]], side: int, rng: Generator, allocate: Allocate) -> Crops:
    """A square of `side` positions from the frames in the order of each sample."""
    length = len(orders[0])
    channels = samples[0].noisy.shape[1]
    noisy, targets = (allocate((length, len(samples), channels, side, side)) for _ in range(2))
    flows = [allocate((length - 1, len(samples), 4, side, side)) for _ in range(2 if len(samples[0].clean_flow) else 1)]
    corners = np.stack([_track(sample, order, side, rng) for sample, order in zip(samples, orders, strict=True)], 1)
    for index, (sample, order) in enumerate(zip(samples, orders, strict=True)):
        squares = [np.s_[:, y : y + side, x : x + side] for x, y in corners[:, index].tolist()]
        for whole, crops in ((sample.noisy, noisy), (sample.taught if len(sample.taught) else sample.clean, targets)):
            for crop, t, square in zip(crops.numpy()[:, index], order, squares, strict=True):
                crop[:] = whole[t][square]
        for is_clean, flow in zip((False, True), flows, strict=False):
            for k, crop in enumerate(flow.numpy()[:, index]):
                crop[:2] = sample.flow_between(order[k + 1], order[k], is_clean=is_clean)[squares[k + 1]]
                crop[2:] = sample.flow_between(order[k], order[k + 1], is_clean=is_clean)[squares[k]]
    return Crops(noisy, targets, flows[0], flows[1] if flows[1:] else None, torch.from_numpy(corners).float())


def flow_of_crops(flow: Tensor, corners: Tensor) -> Tensor:
    moves = corners.diff(dim=0)
    return flow + torch.cat([moves, -moves], dim=2)[..., None, None]
