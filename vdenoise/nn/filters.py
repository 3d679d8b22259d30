"""Resampling and blurring of (N, C, H, W) tensors. A (1, 1) map stands for any size."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
from torch import Tensor
from torch.nn import functional

from vdenoise.motion.planes import each_plane, suits_opencv

_REPEAT = cv2.BORDER_REPLICATE


def downsample(x: Tensor) -> Tensor:
    """Average 2x2 cells; a (1, 1) map stays as it is."""
    if x.shape[-2:] == (1, 1):
        return x
    if suits_opencv(x):
        size = (x.shape[2] // 2, x.shape[3] // 2)
        return each_plane(x, size, lambda plane, out: cv2.resize(plane, size[::-1], out, interpolation=cv2.INTER_AREA))
    rows = x[..., ::2, :] + x[..., 1::2, :]
    return (rows[..., ::2] + rows[..., 1::2]) * 0.25


def resize_map(x: Tensor, size: Sequence[int]) -> Tensor:
    """Resize a map bilinearly to (height, width); a (1, 1) map stays as it is."""
    height, width = size
    if x.shape[-2:] in ((1, 1), (height, width)):
        return x
    if suits_opencv(x):
        return each_plane(x, size, lambda plane, out: cv2.resize(plane, (width, height), out))
    return functional.interpolate(x, (height, width), mode="bilinear")


def upsample(x: Tensor) -> Tensor:
    """Enlarge bilinearly to twice the size."""
    size = (2 * x.shape[2], 2 * x.shape[3])
    return x.expand(-1, -1, *size) if x.shape[-2:] == (1, 1) else resize_map(x, size)


def blur(x: Tensor) -> Tensor:
    """A 5x5 box filter that repeats the border."""
    if suits_opencv(x):
        return each_plane(x, x.shape[2:], lambda plane, out: cv2.blur(plane, (5, 5), out, borderType=_REPEAT))
    x = functional.pad(x, (2, 2, 2, 2), mode="replicate")
    pairs = x[..., :-1, :] + x[..., 1:, :]
    x = pairs[..., :-3, :] + pairs[..., 2:-1, :] + x[..., 4:, :]
    pairs = x[..., :-1] + x[..., 1:]
    return (pairs[..., :-3] + pairs[..., 2:-1] + x[..., 4:]) * (1 / 25)
