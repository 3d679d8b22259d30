"""The spatial filter that follows each method's own fusion of frames: swift's U-Net."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor, nn

from vdenoise.media.spaces import CHANNELS
from vdenoise.models.base import Denoiser, TrainBatch
from vdenoise.models.swift.body import Body, Int8Body
from vdenoise.models.swift.config import CONFIGS
from vdenoise.models.swift.view import GATES, FrameView
from vdenoise.nn.int8 import cpu_has_int8_kernels
from vdenoise.nn.whitening import soft_clip

PLANES = CHANNELS["yuv420"]
MULTIPLE = 8
"""Of the sides of the grid."""
_FIXED_UNTIL, _RATE = 0.05, 0.35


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
    """Removes the noise that fusion left. Training starts it from the weights of swift's `preset`."""

    def __init__(self, preset: str = "balanced", *, integer: bool = False) -> None:
        super().__init__()
        config = replace(CONFIGS["compact" if preset == "balanced" else preset], integer=integer)
        self.preset, self.features = preset, config.hidden
        outputs = PLANES + GATES + self.features
        self.body = Body(config, views=3 * PLANES, hints=3 + self.features, colours=3, outputs=outputs)

    def start_from(self, body: Body) -> None:
        self.body.load_state_dict(self.body.state_dict() | dict(body.named_parameters()))

    @cached_property
    def _int8_body(self) -> Int8Body:
        return Int8Body(self.body)

    def __getstate__(self) -> dict[str, object]:
        # The kernels' packed weights cannot be copied, and are quickly made again.
        return {name: value for name, value in self.__dict__.items() if name != "_int8_body"}

    def forward(self, view: FrameView, fused: Fused, *, int8: bool = False) -> tuple[Tensor, Tensor]:
        """The denoised frame, and features of it that lie between -1 and 1."""
        merged, own, features = fused.merged, fused.own_weight, fused.features
        if features is None:
            features = own.new_zeros(len(own), self.features, *own.shape[2:])
        if fused.reference is None:
            towards, reference_weight = torch.zeros_like(merged), torch.zeros_like(own)
        else:
            towards, reference_weight = fused.reference - merged, 1 - own
        hints = [own * 3 - 1, reference_weight * 3 - 1, view.brightness, features]
        body = self._int8_body if int8 else self.body
        out = body([view.detail + merged, towards, merged], hints, view.coarse(merged), view.noise)
        residual, gates, features = out.split([PLANES, GATES, self.features], dim=1)
        return view.changed(view.gated(merged, towards, residual, gates)), soft_clip(features, 1)


class RestoringDenoiser(Denoiser):
    """A compact method whose restorers, which do most of its arithmetic, can run in 8-bit integers."""

    def _bodies(self) -> list[Body]:
        return [module.body for module in self.modules() if isinstance(module, Restorer)]

    @property
    def has_int8_form(self) -> bool:
        is_measured = self.config.integer and all(body.activation_range.any() for body in self._bodies())
        return is_measured and cpu_has_int8_kernels()

    @torch.no_grad()
    def calibrate(self, batches: list[TrainBatch]) -> None:
        if self.config.integer:
            with ExitStack() as stack:
                for body in self._bodies():
                    stack.enter_context(body.measuring())
                for batch in batches:
                    self(batch.clip, batch.span)


def restorer_rate(batch: TrainBatch) -> float:
    """The factor on a restorer's learning rate. It waits while the untrained parts before it give nonsense."""
    return _RATE if batch.progress >= _FIXED_UNTIL else 0.0
