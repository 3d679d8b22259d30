"""Differentiable warping of tensors. Flows are (N, 2, H, W), x then y, in pixels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, lru_cache, wraps
from typing import ParamSpec

import cv2
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from vdenoise.media.picture import Array
from vdenoise.media.spaces import Space
from vdenoise.motion.flow import positions, remap_packed, warp_planes
from vdenoise.motion.sampling import Padding, Sampling, sample_by_indexing
from vdenoise.native.library import suits
from vdenoise.tensors.constants import by_channel, constant
from vdenoise.tensors.host import each_plane, suits_opencv

Arguments = ParamSpec("Arguments")
PROFILED_AS = "vdenoise::warp"
_DARK = 0.05
"""Below about this brightness the ratios of colours are mostly noise."""


def _profiled(function: Callable[Arguments, Tensor]) -> Callable[Arguments, Tensor]:
    """Show up in torch's profiler under one name, whichever library does the work."""

    @wraps(function)
    def labelled(*arguments: Arguments.args, **options: Arguments.kwargs) -> Tensor:
        if not torch._C._autograd._profiler_enabled():
            return function(*arguments, **options)
        with torch.profiler.record_function(PROFILED_AS):
            return function(*arguments, **options)

    return labelled


@lru_cache(maxsize=24)
def _still_grid(device: torch.device, height: int, width: int) -> Tensor:
    x, y = ((torch.arange(length, device=device) * 2 + 1) / length - 1 for length in (width, height))
    return torch.stack(torch.broadcast_tensors(x, y[:, None]), dim=-1)


def _grid(flow: Tensor) -> Tensor:
    # bfloat16 cannot tell neighbouring columns apart past 256, so the grid stays float32.
    height, width = flow.shape[-2:]
    unit = by_channel(flow, 2 / width, 2 / height).view(2)
    return torch.addcmul(_still_grid(flow.device, height, width), flow.float().permute(0, 2, 3, 1), unit)


@cache
def _mps_can_sample(mode: Sampling, padding: Padding, needs_gradient: bool) -> bool:
    """Depending on the version of torch, MPS lacks border padding, bicubic sampling, or the gradient."""
    try:
        with torch.enable_grad():
            image = torch.ones(1, 1, 4, 4, device="mps", requires_grad=needs_gradient)
            sampled = functional.grid_sample(image, torch.zeros(1, 1, 1, 2, device="mps"), mode, padding, False)
            if needs_gradient:
                torch.autograd.grad(sampled.sum(), image)
    except RuntimeError:
        return False
    return True


def sample_grid(image: Tensor, grid: Tensor, mode: Sampling, padding: Padding = "border") -> Tensor:
    """torch's `grid_sample` without `align_corners`, in float32, on any device."""
    needs_gradient = torch.is_grad_enabled() and (image.requires_grad or grid.requires_grad)
    if image.device.type != "mps" or _mps_can_sample(mode, padding, needs_gradient):
        return functional.grid_sample(image.float(), grid, mode, padding, align_corners=False)
    x, y = (((grid[..., axis] + 1) * image.shape[3 - axis] - 1) / 2 for axis in (0, 1))
    return sample_by_indexing(image.float(), x, y, mode, padding=padding)


@_profiled
def warp(image: Tensor, flow: Tensor, *, mode: Sampling = "bilinear", padding: Padding = "border") -> Tensor:
    """Sample `image` (N, C, H, W) at each pixel plus `flow`."""
    if (mode, padding) == ("bilinear", "border") and suits_opencv(image, flow):
        if suits(planes := image[0].numpy(), moves := flow[0].numpy()):
            return torch.from_numpy(warp_planes(planes, moves, bicubic=False))[None]
        x, y = positions(*moves)
        return each_plane(
            image, x.shape, lambda plane, out: cv2.remap(plane, x, y, cv2.INTER_LINEAR, out, cv2.BORDER_REPLICATE)
        )
    if (mode, padding) == ("nearest", "zeros") and suits_opencv(image, flow):
        return _nearest_pixels(image, flow)
    return sample_grid(image, _grid(flow), mode, padding)


def _nearest_pixels(image: Tensor, flow: Tensor) -> Tensor:
    """Copy each pixel's channels in one piece, which in the channels-last layout beats `grid_sample` severalfold."""
    _, channels, height, width = image.shape
    x, y = (torch.from_numpy(axis).round().int() for axis in positions(*flow[0].numpy()))
    column, row = x.clamp(0, width - 1), y.clamp(0, height - 1)
    pixels = image[0].permute(1, 2, 0).reshape(-1, channels).index_select(0, (row * width + column).flatten())
    pixels[((column != x) | (row != y)).flatten().nonzero()[:, 0]] = 0
    return pixels.view(1, height, width, channels).permute(0, 3, 1, 2)


@_profiled
def warp_frame(frame: Tensor, flow: Tensor, space: Space, *, mode: Sampling = "bicubic") -> Tensor:
    """Warp a packed frame. The four lumas of `yuv420` are one image, and are sampled as one."""
    if space == "yuv420" and mode == "bicubic" and suits_opencv(frame, flow):
        return torch.from_numpy(remap_packed(frame[0].numpy(), flow[0].numpy()))[None]
    grid = _grid(flow)
    if space != "yuv420":
        return sample_grid(frame, grid, mode)
    return torch.cat([_sample_cells(frame[:, :4], grid, mode), sample_grid(frame[:, 4:], grid, mode)], dim=1)


def _corners(height: int, width: int) -> Array:
    """The step on a grid from the middle of a cell to each of its corners."""
    return np.array([[[((index % 2 - 0.5) / width, (index // 2 - 0.5) / height)]] for index in range(4)])


def _sample_cells(cells: Tensor, grid: Tensor, mode: Sampling) -> Tensor:
    """Sample the four corners of 2x2 cells, (N, 4, H, W), as the one image that they are."""
    batch, _, height, width = cells.shape
    corners = constant(grid.device, _corners, height, width)
    image = sample_grid(functional.pixel_shuffle(cells, 2), (grid[:, None] + corners).flatten(1, 2), mode)
    return image.view(batch, 4, height, width)


@_profiled
def warp_bayer(frame: Tensor, flow: Tensor) -> Tensor:
    """Warp a packed Bayer frame without the aliasing of its half-size planes.

    The colours share their fine detail, which is warped as one image. Only their local means are warped apart.
    """

    def share(means: Tensor) -> Tensor:
        brightness = means.clamp(min=0) + _DARK
        return brightness / brightness.mean(dim=1, keepdim=True)

    padded = functional.pad(frame, (1, 1, 1, 1), mode="replicate")
    rows = padded[..., :-2, :] + 2 * padded[..., 1:-1, :] + padded[..., 2:, :]
    means, grid = (rows[..., :-2] + 2 * rows[..., 1:-1] + rows[..., 2:]) / 16, _grid(flow)
    moved = sample_grid(means, grid, "bicubic")
    return moved + _sample_cells((frame - means) / share(means), grid, "bicubic") * share(moved)


def compose(first: Tensor, second: Tensor) -> Tensor:
    """flow(a, c) from flow(a, b) and flow(b, c)."""
    return first + warp(second, first)


def scale_flow(flow: Tensor, size: Sequence[int], *, align_corners: bool = False) -> Tensor:
    """The flow on a grid of another (height, width)."""
    if flow.shape[-2:] == tuple(size):
        return flow
    resized = functional.interpolate(flow.float(), tuple(size), mode="bilinear", align_corners=align_corners)
    return resized * by_channel(flow, size[1] / flow.shape[-1], size[0] / flow.shape[-2])
