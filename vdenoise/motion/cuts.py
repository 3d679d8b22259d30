"""Scene cuts and repeated frames."""

from __future__ import annotations

import torch
from torch import Tensor

from vdenoise.media.picture import Array
from vdenoise.motion.warp import scale_flow, warp
from vdenoise.tensors.filters import box, gaussian, shrink
from vdenoise.tensors.host import is_on_host


def _shrunk(image: Tensor, width: int) -> Tensor:
    width = min(width, image.shape[3])
    return shrink(image, (max(1, round(image.shape[2] * width / image.shape[3])), width))


def thumbnail_of(guide: Tensor) -> Tensor:
    return _shrunk(guide, 80)


def cut_evidence(current: Tensor, previous: Tensor, flow: Tensor) -> Tensor:
    """Of two thumbnails: how much they differ at a glance, then the covariance of their detail once it is aligned."""
    difference = _shrunk(current - previous, 12).abs().mean()
    # Smoothing keeps the flow from bending one scene into another, patch by patch.
    pair = torch.cat([current, warp(previous, box(scale_flow(flow, current.shape[2:]), 7))], dim=1)
    detail = (pair - gaussian(pair, 3))[0].flatten(1)
    return torch.cat([difference[None], (detail @ detail.T).flatten() / detail.shape[1]])


def is_cut(evidence: Array) -> bool:
    """Whether two frames show different scenes: they differ at a glance, and motion does not explain it."""
    difference, own, shared, _, other = evidence.tolist()
    # The floor makes featureless frames agree, as in a fade.
    return bool(difference >= 4 and (shared + 1) / ((own * other + 1e-6) ** 0.5 + 1) < 0.5)


def is_repeat(current: Tensor, previous: Tensor) -> Tensor:
    """Whether two packed frames are one picture, noise included, but for an encoder's rounding."""
    is_close = (current[..., ::8, ::8] - previous[..., ::8, ::8]).abs_().mean() <= 0.1 / 255
    if is_on_host(current) and not is_close:
        return is_close
    return is_close & ((current - previous).abs_().amax() < 3.5 / 255)
