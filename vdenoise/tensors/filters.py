"""Resampling and blurring of (N, C, H, W) tensors. A (1, 1) map stands for any size.

Each filter is as few operations as possible, since on a GPU the time that it takes to launch one is most of its cost.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from vdenoise.media.picture import Array
from vdenoise.tensors.constants import constant

_SMALL_AREA = 40_000
"""Up to this many positions, a filter is two products with matrices."""


def downsample(x: Tensor) -> Tensor:
    """Average 2x2 cells; a (1, 1) map stays as it is."""
    if x.shape[-2:] == (1, 1):
        return x
    if not x.is_cpu:
        return functional.avg_pool2d(x, 2)
    rows = x[..., ::2, :] + x[..., 1::2, :]
    return (rows[..., ::2] + rows[..., 1::2]) * 0.25


def resize_map(x: Tensor, size: Sequence[int]) -> Tensor:
    """Resize a map bilinearly to (height, width); a (1, 1) map stays as it is."""
    height, width = size
    if x.shape[-2:] in ((1, 1), (height, width)):
        return x
    return functional.interpolate(x, (height, width), mode="bilinear")


def upsample(x: Tensor) -> Tensor:
    """Enlarge bilinearly to twice the size."""
    size = (2 * x.shape[2], 2 * x.shape[3])
    return x.expand(-1, -1, *size) if x.shape[-2:] == (1, 1) else resize_map(x, size)


def blur(x: Tensor) -> Tensor:
    """A 5x5 box filter that repeats the border."""
    x = functional.pad(x, (2, 2, 2, 2), mode="replicate")
    if not x.is_cpu:
        return functional.avg_pool2d(x, 5, 1)
    pairs = x[..., :-1, :] + x[..., 1:, :]
    x = pairs[..., :-3, :] + pairs[..., 2:-1, :] + x[..., 4:, :]
    pairs = x[..., :-1] + x[..., 1:]
    return (pairs[..., :-3] + pairs[..., 2:-1] + x[..., 4:]) * (1 / 25)


def _area_matrix(length: int, shorter: int) -> Array:
    edges = np.linspace(0, length, shorter + 1)
    covered = np.diff(np.clip(edges[:, None] - np.arange(length), 0, 1), axis=0)
    return np.asarray(covered * (shorter / length))


def shrink(x: Tensor, size: Sequence[int]) -> Tensor:
    """Average by area, down to (height, width)."""
    (height, width), (rows, columns) = x.shape[-2:], size
    if (height, width) == (rows, columns):
        return x
    if height % rows == width % columns == 0:
        return functional.avg_pool2d(x, (height // rows, width // columns))
    # MPS has no adaptive pooling for such sizes.
    return constant(x.device, _area_matrix, height, rows) @ (x @ constant(x.device, _area_matrix, width, columns).T)


def enlarge(x: Tensor, size: Sequence[int]) -> Tensor:
    """Bicubically, to (height, width)."""
    return functional.interpolate(x, tuple(size), mode="bicubic")


def _mirrored(length: int, before: int, after: int) -> Array:
    return np.pad(np.arange(length), (before, after), mode="reflect")


def mirror_padded(x: Tensor, left: int, right: int, top: int, bottom: int) -> Tensor:
    """Extended by reflection, which does not repeat the border."""
    height, width = x.shape[-2:]
    if max(left, right) < width and max(top, bottom) < height:
        return functional.pad(x, (left, right, top, bottom), mode="reflect")
    rows, columns = (
        constant(x.device, _mirrored, height, top, bottom),
        constant(x.device, _mirrored, width, left, right),
    )
    return x.index_select(2, rows).index_select(3, columns)


def pad_to(x: Tensor, multiple: int) -> Tensor:
    """Extend at the right and the bottom, by reflection."""
    rows, columns = (-length % multiple for length in x.shape[-2:])
    return mirror_padded(x, 0, columns, 0, rows) if rows or columns else x


def _filter_matrix(length: int, taps: tuple[float, ...], anchor: int) -> Array:
    sources = _mirrored(length, anchor, len(taps) - 1 - anchor)
    matrix = np.zeros((length, length))
    for offset, tap in enumerate(taps):
        matrix[np.arange(length), sources[offset : offset + length]] += tap
    return matrix


def _by_matrices(x: Tensor, taps: tuple[float, ...], anchor: int) -> Tensor:
    rows, columns = (constant(x.device, _filter_matrix, length, taps, anchor) for length in x.shape[-2:])
    return rows @ (x @ columns.T)


def box(x: Tensor, side: int, anchor: int | None = None) -> Tensor:
    """The mean over a square, with the border mirrored. `anchor` is the place of the result in the square."""
    before = side // 2 if anchor is None else anchor
    if x.shape[2] * x.shape[3] <= _SMALL_AREA:
        return _by_matrices(x, (1 / side,) * side, before)
    padded = mirror_padded(x, *(before, side - 1 - before) * 2)
    if side <= 5:
        return functional.avg_pool2d(padded, side, 1)
    return functional.avg_pool2d(functional.avg_pool2d(padded, (side, 1), 1), (1, side), 1)


@cache
def _gaussian_taps(sigma: float, radius: int) -> tuple[float, ...]:
    taps = np.exp(-np.square(np.arange(-radius, radius + 1) / sigma) / 2)
    return tuple((taps / taps.sum()).tolist())


def _square_kernel(taps: tuple[float, ...]) -> Array:
    return np.outer(taps, taps)[None, None]


def gaussian(x: Tensor, sigma: float, radius: int | None = None) -> Tensor:
    """With the border mirrored. Without a `radius` it reaches four sigmas."""
    reach = round(4 * sigma) if radius is None else radius
    taps = _gaussian_taps(sigma, reach)
    if reach > 2 or x.shape[2] * x.shape[3] <= _SMALL_AREA:
        return _by_matrices(x, taps, reach)
    planes = mirror_padded(x, *(reach,) * 4).flatten(0, 1)[:, None]
    return functional.conv2d(planes, constant(x.device, _square_kernel, taps)).view(x.shape)


def _ranked(x: Tensor) -> Tensor:
    samples = x.detach().flatten(2)
    # NumPy sorts twenty times as fast as torch.
    return torch.from_numpy(np.sort(samples.contiguous().numpy())) if x.is_cpu else samples.sort().values


def percentile(x: Tensor, percent: float, among: Tensor) -> Tensor:
    """Of the samples of each plane where `among` is true, as (N, C, 1). It is the largest float if there are none."""
    ranked = _ranked(torch.where(among, x, torch.finfo(x.dtype).max))
    place = (among.expand_as(x).sum(dim=(2, 3))[..., None] - 1).clamp_(min=0) * (percent / 100)
    below, above = (ranked.gather(2, index.long()) for index in (place.floor(), place.ceil()))
    return below.lerp(above, place.frac())


def quantiles(x: Tensor, *shares: float) -> Tensor:
    """The samples of each plane at these shares of their order, as (N, C, shares). No gradient passes."""
    ranked = _ranked(x)
    return torch.stack([ranked[..., int(share * ranked.shape[2])] for share in shares], dim=2)


def rising(x: Tensor, start: float, end: float) -> Tensor:
    """0 at `start`, 1 at `end`, and no further either way."""
    return (x - start).mul_(1 / (end - start)).clamp_(0, 1)
