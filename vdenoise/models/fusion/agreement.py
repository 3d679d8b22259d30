"""How much of each aligned neighbour to merge into a frame."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from vdenoise.nn.layers import channels_last, conv, init_near_zero, planar
from vdenoise.nn.view import FrameView
from vdenoise.nn.whitening import cell_means, mismatch, mismatch_prior, soft_clip
from vdenoise.noise.profile import BANDS
from vdenoise.tensors.operations import Operations

EVIDENCE = 5
"""Channels of `evidence`."""
CONTEXT = len(BANDS) + 2
"""Channels of `context`."""
_MAX_LOGIT = 8


def evidence(difference: Tensor, ops: Operations) -> Tensor:
    """At half the grid's size: how large a difference is around each place, how large there, and its colour."""
    size = torch.log(ops.downsample(difference[:, :4].abs().mean(dim=1, keepdim=True)) + 0.2)
    colour = soft_clip(ops.downsample(cell_means(difference, "yuv420")) * 2, 4)
    return torch.cat([ops.downsample(mismatch(difference, ops)) * 2, size * 2, colour], dim=1)


def prior_logits(seen: Tensor) -> Tensor:
    """From `evidence`: what makes an untrained network a fair temporal filter."""
    return mismatch_prior(seen[:, :1] / 2)


def context(view: FrameView) -> Tensor:
    """At half the grid's size: the frame's texture, and the description of its noise."""
    texture = torch.log1p(view.ops.downsample(view.texture))
    return torch.cat([texture, view.noise.half_description.expand(-1, -1, *texture.shape[2:])], dim=1)


def shares(logits: Tensor, present: list[bool]) -> Tensor:
    """The weight of each neighbour, where the frame itself has the logit zero. A missing one gets none."""
    odds = torch.exp(logits.float().clamp(max=_MAX_LOGIT))
    if not all(present):
        odds = torch.cat([plane * is_there for plane, is_there in zip(odds.split(1, dim=1), present, strict=True)], 1)
    return odds / (1 + odds.sum(dim=1, keepdim=True))


class Agreement(nn.Module):
    """A small network at half the grid's size. It may be given `hints` further channels of that size."""

    def __init__(self, neighbours: int, width: int, hints: int = 0) -> None:
        super().__init__()
        self.head, self.context = conv(neighbours * EVIDENCE + hints, width), conv(CONTEXT, width, 1)
        self.wider = conv(width, width, dilation=2)
        self.logits = init_near_zero(conv(width, neighbours))

    def forward(self, view: FrameView, differences: list[Tensor | None], *hints: Tensor) -> Tensor:
        """A weight for each difference, of which one at least is not None."""
        known = [None if difference is None else evidence(difference, view.ops) for difference in differences]
        blank = torch.zeros_like(next(seen for seen in known if seen is not None))
        parts = [blank if seen is None else seen for seen in known]
        x = self.head(channels_last(*parts, *hints), self.context(channels_last(context(view))), leak=0.1)
        logits = 2 * planar(self.logits(self.wider(x, leak=0.1))) + torch.cat(list(map(prior_logits, parts)), dim=1)
        return view.ops.upsample(shares(logits, [seen is not None for seen in known]))
