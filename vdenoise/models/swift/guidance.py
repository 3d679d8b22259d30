"""Flow made more exact on frames that were denoised once already. It stays on the frames' device."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from vdenoise.models.base import Clip
from vdenoise.tensors.operations import Operations

_STEPS = 3
_STIFFNESS = 0.1


def lucas_kanade_step(flow: Tensor, first: Tensor, second: Tensor, ops: Operations) -> Tensor:
    """What to add to flow(first, second). The two planes are in units of 1/255."""
    aligned = ops.warp(second, flow)
    both, wanted = functional.pad(first + aligned, (1, 1, 1, 1), mode="replicate") * 0.25, first - aligned
    across, down = both[..., 1:-1, 2:] - both[..., 1:-1, :-2], both[..., 2:, 1:-1] - both[..., :-2, 1:-1]
    trust = 1 / (ops.blur(wanted * wanted) + 1)
    gx, gy = trust * across, trust * down
    products = (gx * across, gx * down, gy * down, gx * wanted, gy * wanted)
    xx, xy, yy, x, y = (ops.blur(ops.blur(ops.downsample(product))) for product in products)
    xx, yy = xx + _STIFFNESS, yy + _STIFFNESS
    determinant = (xx * yy - xy * xy).clamp(min=_STIFFNESS**2)
    return ops.upsample(torch.cat([yy * x - xy * y, xx * y - xy * x], dim=1) / determinant)


def corrected(flow: Tensor, first: Tensor, second: Tensor, ops: Operations) -> Tensor:
    for _ in range(_STEPS):
        flow = flow + lucas_kanade_step(flow, first, second, ops)
    return flow


@torch.no_grad()
def guided(clip: Clip, results: dict[int, Tensor]) -> Clip:
    """`clip` with its flows corrected wherever `results` has both of their frames."""
    planes = {t: frame[:, :4].detach().mean(dim=1, keepdim=True) * 255 for t, frame in results.items()}
    back, ahead = list(clip.to_previous), list(clip.to_next)
    for t in planes:
        if t + 1 in planes:
            back[t] = corrected(back[t], planes[t + 1], planes[t], clip.ops)
            ahead[t] = corrected(ahead[t], planes[t], planes[t + 1], clip.ops)
    return replace(clip, to_previous=back, to_next=ahead, prepared={})
