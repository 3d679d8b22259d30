"""Train a blind-spot model on noisy frames alone."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from vdenoise.adapt.examples import Example, batch_of
from vdenoise.adapt.learner import Learner
from vdenoise.engine.backends.device import Device
from vdenoise.errors import UsageError, VdenoiseError
from vdenoise.models.base import Denoiser, TrainBatch
from vdenoise.noise.profile import NoiseProfile

CLIP = 3
_MAX_CORRELATION = 1.25


def check_independent(profile: NoiseProfile) -> None:
    if profile.correlation > _MAX_CORRELATION:
        raise VdenoiseError(
            f"this video's noise is spatially correlated ({profile.correlation:.1f}, where white noise has 1), "
            "as after demosaicking or compression. Neighbours predict such noise, so blind-spot training cannot help.\n"
            "Use --mf2f."
        )


class BlindSpot(Learner):
    def __init__(self, model: Denoiser, device: Device, *, from_scratch: bool) -> None:
        if not model.spec.blind_spot:
            raise UsageError(f"{model.name} has no blind spot. Use --model stbn, or --mf2f.")
        super().__init__(model, device)
        rate = (10 if from_scratch else 1) * (1e-5 if model.spec.space == "rgb" else 2e-4)
        self.optimizer = torch.optim.Adam(self.model.requires_grad_(True).parameters(), rate)

    def _loss(self, model: Denoiser, examples: Sequence[Example]) -> Tensor:
        clip = batch_of(examples, self.device.where)
        return model.loss(TrainBatch(clip, clip, range(len(clip)), objective="paper"))

    def training_loss(self, examples: Sequence[Example]) -> Tensor:
        return self._loss(self.model, examples)

    def losses(self, model: Denoiser, examples: Sequence[Example]) -> Tensor:
        return torch.stack([self._loss(model, [example]) for example in examples])[:, None]
