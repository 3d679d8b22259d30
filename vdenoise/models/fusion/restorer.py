"""The spatial filter that follows each method's own fusion of frames: the shared U-Net."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from vdenoise.media.spaces import CHANNELS
from vdenoise.models.base import TrainBatch
from vdenoise.nn.body import Body, BodyShape
from vdenoise.nn.view import GATES, FrameView
from vdenoise.nn.whitening import soft_clip

PLANES = CHANNELS["yuv420"]
MULTIPLE = 8
"""Of the sides of the grid."""
_FIXED_SHARE_OF_RUN = 0.05
_LEARNING_RATE_FACTOR = 0.35


@dataclass(frozen=True)
class Fused:
    """What other frames say of a frame. Pictures are differences from it, in units of the noise."""

    merged: Tensor
    own_weight: Tensor
    """The frame's own share in `merged`, which tells how much noise is left."""
    reference: Tensor | None = None
    """A picture that is denoised already."""
    features: Tensor | None = None

    @classmethod
    def of(
        cls,
        differences: list[Tensor | None],
        weights: Tensor,
        reference: Tensor | None = None,
        features: Tensor | None = None,
    ) -> Fused:
        """`weights` has a channel for each difference."""
        shares = [d * weights[:, k : k + 1] for k, d in enumerate(differences) if d is not None]
        return cls(sum(shares[1:], shares[0]), 1 - weights.sum(dim=1, keepdim=True), reference, features)

    @classmethod
    def nothing(cls, view: FrameView) -> Fused:
        return cls(torch.zeros_like(view.frame), torch.ones_like(view.texture))


class Restorer(nn.Module):
    """Removes the noise that fusion left. Training starts it from a bundled swift of its shape, if there is one."""

    def __init__(self, shape: BodyShape, *, integer: bool = False) -> None:
        super().__init__()
        self.features, outputs = shape.hidden, PLANES + GATES + shape.hidden
        self.body = Body(shape, views=3 * PLANES, hints=3 + shape.hidden, colours=3, outputs=outputs, integer=integer)

    def start_from(self, body: Body) -> None:
        self.body.load_state_dict(self.body.state_dict() | dict(body.named_parameters()))

    def forward(self, view: FrameView, fused: Fused) -> tuple[Tensor, Tensor]:
        """The denoised frame, and features of it that lie between -1 and 1."""
        merged, own, features = fused.merged, fused.own_weight, fused.features
        if features is None:
            features = own.new_zeros(len(own), self.features, *own.shape[2:])
        if fused.reference is None:
            towards, reference_weight = torch.zeros_like(merged), torch.zeros_like(own)
        else:
            towards, reference_weight = fused.reference - merged, 1 - own
        hints = [own * 3 - 1, reference_weight * 3 - 1, view.brightness, features]
        out = self.body([view.detail + merged, towards, merged], hints, view.coarse(merged), view.noise)
        residual, gates, features = out.split([PLANES, GATES, self.features], dim=1)
        return view.changed(view.gated(merged, towards, residual, gates)), soft_clip(features, 1)


def restorer_rate(batch: TrainBatch) -> float:
    """The factor on a restorer's learning rate. It waits while the untrained parts before it give nonsense."""
    return _LEARNING_RATE_FACTOR if batch.progress >= _FIXED_SHARE_OF_RUN else 0.0
