"""MF2F (Dewil et al., WACV 2021): the denoised frame, warped to the frame before, should look like it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import cast

import torch
from torch import Tensor
from torch.nn import functional

from vdenoise.adapt.examples import Example, batch_of
from vdenoise.adapt.learner import Learner
from vdenoise.engine.device import Device
from vdenoise.media.spaces import CELL, Space
from vdenoise.models.base import Denoiser
from vdenoise.models.tuned_noise import Kind, TunedNoise
from vdenoise.motion.warp import scale_flow
from vdenoise.noise.profile import NoiseProfile

_MIDDLE = 2
_RATES = {"weights": 5e-4, "sigma": 0.05, "levels": 0.05, "map": 0.06}
_PAPER_SIZE_RATE = 1e-5
_ANCHOR = 0.1
_SMOOTHING = 0.02
_KNOT_PIXELS = 32


def catmull_rom(image: Tensor, flow: Tensor) -> Tensor:
    """Warp with the paper's bicubic kernel, a = -0.5. torch's own has a = -0.75, which overshoots."""
    height, width = image.shape[-2:]
    x, y = (
        flow[:, 0] + torch.arange(width, device=flow.device),
        flow[:, 1] + torch.arange(height, device=flow.device)[:, None],
    )

    def taps(position: Tensor, length: int) -> list[tuple[Tensor, Tensor]]:
        t = position - position.floor()
        weights = (((2 - t) * t - 1) * t, (3 * t - 5) * t * t + 2, ((4 - 3 * t) * t + 1) * t, (t - 1) * t * t)
        return [
            ((position.floor().long() + k - 1).clamp(0, length - 1), weight / 2) for k, weight in enumerate(weights)
        ]

    total = torch.zeros_like(image)
    for (row, down), (column, across) in product(taps(y, height), taps(x, width)):
        index = (row * width + column).flatten(1)[:, None].expand(-1, image.shape[1], -1)
        total = total + image.flatten(2).gather(2, index).view(image.shape) * (down * across)[:, None]
    return total


def _warp_to_target(frame: Tensor, flow: Tensor, space: Space) -> Tensor:
    if space != "yuv420":
        return catmull_rom(frame, flow)
    luma = functional.pixel_shuffle(frame[:, :4], 2)
    luma = functional.pixel_unshuffle(catmull_rom(luma, scale_flow(flow, luma.shape[-2:])), 2)
    return torch.cat([luma, catmull_rom(frame[:, 4:], flow)], dim=1)


def give_tuned_noise(model: Denoiser, kind: str, profile: NoiseProfile, shape: tuple[int, ...]) -> None:
    """Make the model's noise level a thing to learn, starting from `profile`. `shape` is a frame's, in positions."""
    if kind != "weights" and not (model.tuned_noise and model.tuned_noise.kind == kind):
        rows, columns = (max(2, side * CELL[model.spec.space] // _KNOT_PIXELS) for side in shape)
        tuned = TunedNoise(cast(Kind, kind), model.spec.space, (rows, columns) if kind == "map" else (1, 1))
        model.tuned_noise = tuned.start_from(profile).to(next(model.parameters()).device)


class Mf2f(Learner):
    """Tunes the weights, or the model's `tuned_noise`."""

    def __init__(self, model: Denoiser, device: Device, tune: str) -> None:
        super().__init__(model, device)
        self.tunes_weights = tune == "weights"
        # Tuned weights can also learn to blur what is misaligned, which lowers the loss a little by itself.
        self.least_fall = 0.01 if self.tunes_weights else 0.0005
        tuned = self.model if self.tunes_weights or self.model.tuned_noise is None else self.model.tuned_noise
        self.model.requires_grad_(False)
        rate = _PAPER_SIZE_RATE if self.tunes_weights and model.spec.space == "rgb" else _RATES[tune]
        self.optimizer = torch.optim.Adam(tuned.requires_grad_(True).parameters(), rate, betas=(0.8, 0.99), eps=1e-10)

    def denoise(self, model: Denoiser, examples: Sequence[Example]) -> Tensor:
        """The middle frames, from the dilated stacks alone. A recurrent model's state starts with the stack."""
        clip = batch_of(examples, self.device.where)
        if model.tuned_noise is not None:
            middles = clip.frames[_MIDDLE].split(1)
            clip = replace(
                clip, noise=torch.cat([model.tuned_noise(f, e.place) for f, e in zip(middles, examples, strict=True)])
            )
        if not model.spec.recurrent or model.spec.chunk > 1:
            frames: list[Tensor] = model(clip, range(0 if model.spec.recurrent else _MIDDLE, _MIDDLE + 1), {}).frames
            return frames[-1]
        with torch.set_grad_enabled(torch.is_grad_enabled() and not self.tunes_weights):
            state = model(clip, range(_MIDDLE), {}).state
        frames = model(clip, range(_MIDDLE, _MIDDLE + 1), state).frames
        return frames[0]

    def _field(self, examples: Sequence[Example], name: str) -> Tensor:
        return torch.cat([getattr(example, name) for example in examples]).to(self.device.where)

    def _warped(self, model: Denoiser, examples: Sequence[Example]) -> Tensor:
        return _warp_to_target(self.denoise(model, examples), self._field(examples, "flow"), model.spec.space)

    def _errors(self, warped: Tensor, examples: Sequence[Example]) -> Tensor:
        distance = (warped - self._field(examples, "target")).abs()
        return torch.mean(distance * self._field(examples, "trusted"), dim=(1, 2, 3))

    def losses(self, model: Denoiser, examples: Sequence[Example]) -> Tensor:
        return self._errors(self._warped(model, examples), examples)

    def training_loss(self, examples: Sequence[Example]) -> Tensor:
        warped = self._warped(self.model, examples)
        loss = self._errors(warped, examples).mean()
        if not self.tunes_weights:
            assert self.model.tuned_noise is not None
            return loss + _SMOOTHING * loss.detach() * self.model.tuned_noise.total_variation()
        if fresh := [example for example in examples if example.anchor is None]:
            with torch.no_grad():
                for example, anchor in zip(fresh, self._warped(self.start, fresh).cpu().split(1), strict=True):
                    example.anchor = anchor
        # Where the target cannot be trusted nothing else would hold the result in place.
        return (
            loss
            + _ANCHOR
            * ((warped - self._field(examples, "anchor")).abs() * (1 - self._field(examples, "trusted"))).mean()
        )
