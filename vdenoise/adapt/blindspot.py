"""Train a blind-spot model on noisy frames alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from vdenoise.adapt.examples import Example, batch_of
from vdenoise.adapt.learner import STANDARD_ERRORS, Learner, really_fell
from vdenoise.backends.device import Device
from vdenoise.errors import UsageError, VdenoiseError
from vdenoise.media.picture import Array
from vdenoise.models.base import Clip, Denoiser, TrainBatch
from vdenoise.noise.profile import NoiseProfile, luma_sigma

CLIP = 3
_MAX_CORRELATION = 1.25
_LEAST_FALL = 0.005
"""Of the estimated error. The noise's sigma is only measured, and its error can feign a smaller fall."""
_PROBE_SIZE = 0.05
"""In sigmas of the noise."""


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
        return model.loss(TrainBatch(clip, clip, range(len(clip)), objective="paper")).value

    def training_loss(self, examples: Sequence[Example]) -> Tensor:
        return self._loss(self.model, examples)

    def losses(self, model: Denoiser, examples: Sequence[Example]) -> Tensor:
        blind = torch.stack([self._loss(model, [example]) for example in examples])
        if model.spec.space != "yuv420" or not model.config.has("restorer"):
            return blind[:, None]
        return torch.stack([blind, _estimated_error(model, batch_of(examples, self.device.where))], dim=1)

    def is_better(self, before: Array, after: Array, standard_errors: float = STANDARD_ERRORS) -> bool:
        """A better prior can still mislead a restorer that was trained with the old one, so its result counts too."""
        falls = zip(before.T, after.T, (0, _LEAST_FALL), strict=False)
        return all(really_fell(old, new, least, standard_errors) for old, new, least in falls)


def _estimated_error(model: Denoiser, clip: Clip) -> Tensor:
    """For each example, the squared error of its middle frame's luma, but for a term that is the same for any model.

    This is Stein's unbiased estimate, which needs no clean frame, with one random probe (Ramani, Blu and Unser, 2008).
    """
    middle = len(clip) // 2
    span = range(len(clip))
    noisy, sigma = clip.frames[middle], luma_sigma(clip.noise[middle].mean(dim=(2, 3)).T)[:, None, None, None]
    probe = torch.randn(noisy.shape, generator=torch.Generator().manual_seed(0)).to(noisy) * sigma
    probe[:, 4:] = 0
    probed = replace(
        clip, frames=[frame + _PROBE_SIZE * probe if t == middle else frame for t, frame in enumerate(clip.frames)]
    )
    result, moved = (model(each, span).frames[middle] for each in (clip, probed))
    terms: Tensor = (result - noisy).square() + 2 * probe * (moved - result) / _PROBE_SIZE
    return terms[:, :4].mean(dim=(1, 2, 3))
