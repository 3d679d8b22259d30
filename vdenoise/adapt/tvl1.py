"""Dual TV-L1 optical flow (Zach, Pock and Bischof 2007), with the settings that MF2F uses."""

from __future__ import annotations

import math

import cv2
import torch
from torch import Tensor
from torch.nn import functional

from vdenoise.media.picture import Array
from vdenoise.tensors.warp import scale_flow, warp

_TAU = 0.25
_LAMBDA = 0.15
_THETA = 0.3
_WARPS = 5
_ITERATIONS = 300
_TOLERANCE_PIXELS = 0.01
_ITERATIONS_BETWEEN_CHECKS = 5


def _gradient(x: Tensor) -> Tensor:
    """Forward differences of (N, C, H, W), as (N, C, 2, H, W)."""
    return torch.stack([functional.pad(x.diff(dim=3), (0, 1)), functional.pad(x.diff(dim=2), (0, 0, 0, 1))], dim=2)


def _divergence(field: Tensor) -> Tensor:
    return functional.pad(field[:, :, 0], (1, 0)).diff(dim=3) + functional.pad(field[:, :, 1], (0, 0, 1, 0)).diff(dim=2)


def _refine(first: Tensor, second: Tensor, flow: Tensor) -> Tensor:
    down, across = torch.gradient(second, dim=(2, 3))
    with_slopes = torch.cat([second, across, down], dim=1)
    dual = torch.zeros_like(_gradient(flow))
    for _ in range(_WARPS):
        moved, slope = warp(with_slopes, flow, mode="bicubic").split([1, 2], dim=1)
        steepness = slope.square().sum(dim=1, keepdim=True) + 1e-10
        constant = moved - (slope * flow).sum(dim=1, keepdim=True) - first
        for iteration in range(1, _ITERATIONS + 1):
            residual = constant + (slope * flow).sum(dim=1, keepdim=True)
            step = (residual / steepness).clamp(-_LAMBDA * _THETA, _LAMBDA * _THETA)
            change = _THETA * _divergence(dual) - step * slope
            flow = flow + change
            rise = _gradient(flow) * (_TAU / _THETA)
            dual = (dual + rise) / (1 + torch.hypot(rise[:, :, :1], rise[:, :, 1:]))
            if iteration % _ITERATIONS_BETWEEN_CHECKS == 0 and 2 * change.square().mean() <= _TOLERANCE_PIXELS**2:
                break
    return flow


@torch.no_grad()
def tvl1_flow(first: Array, second: Array, device: torch.device | None = None) -> Array:
    """flow(first, second) of two float32 luma planes, as (h, w, 2)."""
    low = min(first.min(), second.min())
    high = max(first.max(), second.max())
    levels = [
        [cv2.GaussianBlur((image - low) * (255 / max(high - low, 1e-6)), (0, 0), 0.8) for image in (first, second)]
    ]
    for _ in range(int(math.log2(max(1, math.hypot(*first.shape) / 16)))):
        if min(levels[-1][0].shape) >= 8:
            levels.append(
                [cv2.resize(cv2.GaussianBlur(x, (0, 0), 0.6 * math.sqrt(3)), None, fx=0.5, fy=0.5) for x in levels[-1]]
            )
    flow = torch.zeros(1, 2, *levels[-1][0].shape, device=device)
    for pair in reversed(levels):
        a, b = (torch.from_numpy(image)[None, None].to(flow.device) for image in pair)
        flow = _refine(a, b, scale_flow(flow, a.shape[-2:]))
    return flow[0].permute(1, 2, 0).contiguous().cpu().numpy()
