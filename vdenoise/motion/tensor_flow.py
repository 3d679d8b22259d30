"""Optical flow in tensor operations alone: a search from coarse to fine, and the Lucas-Kanade steps of `flow`.

Guides are (1, 1, h, w) in levels from 0 to 255, and flows are (1, 2, h, w).
"""

from __future__ import annotations

from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from vdenoise.media.picture import Array
from vdenoise.motion.flow import (
    CHANCE_CORRECTION,
    CHANCE_FLOW,
    LAYER_MARGIN,
    LAYER_WINDOW,
    OWN_MARGIN,
    OWN_MARGIN_WHEN_STILL,
    OWN_WINDOWS,
    STILL_MARGIN,
    FlowQuality,
)
from vdenoise.tensors.constants import constant
from vdenoise.tensors.filters import box, gaussian, mirror_padded, quantiles
from vdenoise.tensors.warp import scale_flow, warp

_COARSEST_SIDE = 24
_SHIFT_COST = 0.03
"""The share by which each pixel of a shift raises its cost, so that plain areas stay as they are."""
_TEMPERATURE = 0.06
"""Shifts are averaged over costs that differ by about this share of the least cost."""
_LEAST_TEMPERATURE = 0.02
"""They are always averaged over so many levels."""


def tensor_flow(first: Tensor, second: Tensor, quality: FlowQuality = "quick") -> Tensor:
    """flow(first, second)."""
    if quality == "steady":
        rough = _rough_flow(_pooled(first, 2), _pooled(second, 2), quality)
    else:
        rough = _rough_flow(first, second, quality)
    # The search leaves errors of up to a pixel, which is more than one step takes out.
    flow = _correct(first, second, _smooth(first, second, scale_flow(rough, first.shape[2:])))
    if quality == "steady":
        return _steadied(first, second, flow)
    return _with_background(first, second, flow) if quality == "layered" else flow


def _rough_flow(first: Tensor, second: Tensor, quality: FlowQuality) -> Tensor:
    return _smooth(first, second, scale_flow(_search(first, second, quality), first.shape[2:]))


def inverted_flow(flow: Tensor) -> Tensor:
    """flow(b, a) from flow(a, b), which must be smooth."""
    reverse = backwards = -scale_flow(flow, [(side + 1) // 2 for side in flow.shape[2:]])
    for _ in range(2):
        reverse = warp(backwards, reverse)
    return scale_flow(reverse, flow.shape[2:])


def _pooled(x: Tensor, side: int) -> Tensor:
    return functional.avg_pool2d(x, side, ceil_mode=True)


def _search(first: Tensor, second: Tensor, quality: FlowQuality) -> Tensor:
    pair = torch.cat([first, second], dim=1)
    levels = [pair if quality == "fine" else _pooled(pair, 2)]
    while min(levels[-1].shape[2:]) >= _COARSEST_SIDE:
        levels.append(_pooled(levels[-1], 2))
    flow: Tensor | None = None
    for level in reversed(levels):
        own, other = (level - box(level, 9)).split(1, dim=1)
        if flow is None:
            flow = _best_shift(own, other, radius=3)
        else:
            flow = scale_flow(flow, level.shape[2:])
            flow = flow + _best_shift(own, warp(other, flow), radius=2)
        flow = box(flow, 3)
    assert flow is not None
    return flow


def _shifts(radius: int) -> Array:
    """(2, shifts): x and y, row by row."""
    return np.array([(x, y) for y, x in product(range(-radius, radius + 1), repeat=2)], np.float32).T


def _shift_costs(radius: int) -> Array:
    return np.asarray(1 + _SHIFT_COST * np.hypot(*_shifts(radius)))[:, None, None]


def _best_shift(own: Tensor, other: Tensor, radius: int) -> Tensor:
    """For each pixel, the mean of the shifts within `radius`, weighted by how well `other` then matches around it."""
    height, width = own.shape[2:]
    shifted = functional.pad(other, (radius,) * 4, mode="replicate")[0, 0].unfold(0, height, 1).unfold(1, width, 1)
    differences = (shifted - own).reshape(1, -1, height, width).abs_()
    costs = box(differences, 7).mul_(constant(own.device, _shift_costs, radius))
    negative_temperature = torch.rsub(costs.amin(dim=1, keepdim=True), -_LEAST_TEMPERATURE, alpha=_TEMPERATURE)
    weights = costs.div_(negative_temperature).softmax(dim=1)
    return (constant(own.device, _shifts, radius) @ weights[0].flatten(1)).view(1, 2, height, width)


def _slope_kernels() -> Array:
    across = np.array([[0, 0, 0], [-0.25, 0, 0.25], [0, 0, 0]])
    return np.stack([across, across.T])[:, None]


def _equations(first: Tensor, aligned: Tensor, wanted: Tensor, mismatch: Tensor, flow: Tensor | None = None) -> Tensor:
    """`flow._equations`, as the two rows of each system: xx, xy, x, and xy, yy, y."""
    slopes = functional.conv2d(mirror_padded(first + aligned, 1, 1, 1, 1), constant(first.device, _slope_kernels))
    if flow is not None:
        wanted = wanted + (slopes * flow).sum(dim=1, keepdim=True)
    products = (slopes / mismatch)[:, :, None] * torch.cat([slopes, wanted], dim=1)[:, None]
    return _pooled(products.flatten(1, 2), 4)


def _solve(sums: Tensor, stiffness: float, prior: Tensor | None = None) -> Tensor:
    """Where there is no texture the answer falls back on `prior`, or on zero."""
    diagonal, xy, wanted = sums[:, 0::4] + stiffness, sums[:, 1:2], sums[:, 2::3]
    if prior is not None:
        wanted = wanted.add(prior, alpha=stiffness)
    determinant = (diagonal[:, :1] * diagonal[:, 1:]).addcmul_(xy, xy, value=-1).clamp_(min=stiffness**2)
    return (diagonal.flip(1) * wanted).addcmul_(xy, wanted.flip(1), value=-1).div_(determinant)


def _enlarged(x: Tensor, like: Tensor) -> Tensor:
    return functional.interpolate(x, like.shape[2:], mode="bilinear")


def _smooth(first: Tensor, second: Tensor, flow: Tensor) -> Tensor:
    """`flow._smooth`."""
    aligned = warp(second, flow)
    wanted = first - aligned
    wanted = wanted - box(wanted, 15)
    mismatch = box(wanted.square(), 5)
    floor = quantiles(mismatch[..., ::8, ::8], 0.5) + 0.3
    sums = _equations(first, aligned, wanted, mismatch + floor, flow)
    wide = _solve(gaussian(sums, 3.0), 0.05, gaussian(_pooled(flow, 4), 1.5))
    return _enlarged(_solve(gaussian(sums, 1.25), 0.5, wide), first)


def _correct(first: Tensor, second: Tensor, flow: Tensor) -> Tensor:
    """`flow._correct`."""
    aligned = warp(second, flow, mode="bicubic")
    wanted = first - aligned
    sums = _equations(first, aligned, wanted, box(wanted.square(), 5) + 1)
    windows = gaussian(sums, 1.0)
    step = _solve(windows, 0.1)
    explained = gaussian((step * windows[:, 2::3]).sum(dim=1, keepdim=True), 1.5).square_()
    step = step * (explained / (explained + CHANCE_CORRECTION**2))
    whole = _pooled(flow, 4) + step
    by_motion = (sums.unflatten(1, (2, 3))[:, :, :2] * whole[:, None] * whole[:, :, None]).sum(dim=(1, 2))
    moves = (gaussian(by_motion[:, None], 3.0) / CHANCE_FLOW - 1).clamp_(0, 1)
    return (flow + _enlarged(step, first)) * _enlarged(moves, first)


def _steadied(first: Tensor, second: Tensor, flow: Tensor) -> Tensor:
    """`flow._steadied`."""
    narrow, wide = OWN_WINDOWS
    background = quantiles(flow[..., ::8, ::8], 0.5)[..., None]
    uniform = background.expand_as(flow)
    aligned = torch.cat([warp(second.expand(3, -1, -1, -1), torch.cat([flow, uniform, -uniform])), second])
    own, other, opposite, still = (box(_pooled(first - aligned, 2).square_(), narrow) + 0.02).split(1)
    is_still = (opposite / other)[..., ::2, ::2].log().mean(dim=(2, 3), keepdim=True) < STILL_MARGIN
    background = background * ~is_still
    other = torch.where(is_still, still, other)
    margin = torch.where(is_still, OWN_MARGIN_WHEN_STILL, OWN_MARGIN)
    share = ((box(other, wide) / box(own, wide) - 1) / margin - 0.5).clamp_(0, 1)
    floor = quantiles(own[..., ::4, ::4], 0.5) + 0.3
    share = share * (own <= floor.add(other, alpha=LAYER_MARGIN))
    return torch.lerp(background, flow, _enlarged(share, first))


def _with_background(first: Tensor, second: Tensor, flow: Tensor) -> Tensor:
    """`flow._with_background`."""
    background = quantiles(flow[..., ::8, ::8], 0.5)[..., None].expand_as(flow)
    aligned = warp(second.expand(2, -1, -1, -1), torch.cat([flow, background]))
    own, other = box((first - aligned).square_(), LAYER_WINDOW).split(1)
    floor = quantiles(own[..., ::8, ::8], 0.5) + 0.3
    return torch.where(own > floor.add(other, alpha=LAYER_MARGIN), background, flow)
