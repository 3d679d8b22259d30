"""Differentiable warping of tensors. Flows are (N, 2, H, W), x then y, in pixels."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from vdenoise.media.picture import Array
from vdenoise.media.spaces import Space
from vdenoise.tensors.constants import by_channel, constant
from vdenoise.tensors.sampling import Padding, Sampling, sample_by_indexing

_DARK = 0.05
"""Below about this brightness the ratios of colours are mostly noise."""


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


def warp(image: Tensor, flow: Tensor, *, mode: Sampling = "bilinear", padding: Padding = "border") -> Tensor:
    """Sample `image` (N, C, H, W) at each pixel plus `flow`."""
    return sample_grid(image, _grid(flow), mode, padding)


def warp_frame(frame: Tensor, flow: Tensor, space: Space) -> Tensor:
    """Warp a packed frame. The four lumas of `yuv420` are one image, and are sampled as one."""
    grid = _grid(flow)
    if space != "yuv420":
        return sample_grid(frame, grid, "bicubic")
    return torch.cat([_sample_cells(frame[:, :4], grid, "bicubic"), sample_grid(frame[:, 4:], grid, "bicubic")], dim=1)


def _corners(height: int, width: int) -> Array:
    """The step on a grid from the middle of a cell to each of its corners."""
    return np.array([[[((index % 2 - 0.5) / width, (index // 2 - 0.5) / height)]] for index in range(4)])


def _sample_cells(cells: Tensor, grid: Tensor, mode: Sampling) -> Tensor:
    """Sample the four corners of 2x2 cells, (N, 4, H, W), as the one image that they are."""
    batch, _, height, width = cells.shape
    corners = constant(grid.device, _corners, height, width)
    image = sample_grid(functional.pixel_shuffle(cells, 2), (grid[:, None] + corners).flatten(1, 2), mode)
    return image.view(batch, 4, height, width)


def warp_bayer(frame: Tensor, flow: Tensor) -> Tensor:
    """Warp a packed Bayer frame without the aliasing of its half-size planes.

    The colours share their fine detail, which is warped as one image. Only their local means are warped apart.
    """

    def share(means: Tensor) -> Tensor:
        brightness = means.clamp(min=0) + _DARK
        return brightness / brightness.mean(dim=1, keepdim=True)

    padded = functional.pad(frame, (1, 1, 1, 1), mode="replicate")
    rows = padded[..., :-2, :] + 2 * padded[..., 1:-1, :] + padded[..., 2:, :]
    means = (rows[..., :-2] + 2 * rows[..., 1:-1] + rows[..., 2:]) / 16
    grid = _grid(flow)
    moved = sample_grid(means, grid, "bicubic")
    return moved + _sample_cells((frame - means) / share(means), grid, "bicubic") * share(moved)


def scale_flow(flow: Tensor, size: Sequence[int], *, align_corners: bool = False) -> Tensor:
    """The flow on a grid of another (height, width)."""
    if flow.shape[-2:] == tuple(size):
        return flow
    resized = functional.interpolate(flow.float(), tuple(size), mode="bilinear", align_corners=align_corners)
    return resized * by_channel(flow, size[1] / flow.shape[-1], size[0] / flow.shape[-2])
