"""MF2F (Dewil et al., WACV 2021): the denoised frame, warped to the frame before, should look like it.

No warp is exact, so a result that has lost detail can match the target better and yet be worse. Removed noise is
new in each frame, while removed detail also shows in the twin stack, which shares no frame with the first. The
product of the two stacks' changes is therefore the *lasting change*, and it is charged for in learning and judging.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor
from torch.nn import functional

from vdenoise.adapt.examples import Example, batch_of
from vdenoise.adapt.learner import STANDARD_ERRORS, Learner, in_groups, really_fell
from vdenoise.backends.device import Device
from vdenoise.media.picture import RGB_TO_YUV, Array
from vdenoise.media.spaces import CELL, Space
from vdenoise.models.base import Denoiser, Result
from vdenoise.models.tuned_noise import Kind, TunedNoise
from vdenoise.nn.whitening import local_mean
from vdenoise.noise.profile import luma_sigma
from vdenoise.pipeline.analysed import AnalysedFrame
from vdenoise.tensors.filters import blur
from vdenoise.tensors.sampling import CATMULL_ROM, sample_by_indexing
from vdenoise.tensors.warp import scale_flow

_LEARNING_PENALTY = 3.0
"""The weight of the lasting change in the loss."""
_JUDGING_PENALTY = 6.0
"""Blur can lower the loss by five times its lasting change, so judging charges more."""
_MIN_FALL = 0.002
"""As a share of the held-out loss, like the next two."""
_LEAST_FLAT_FALL_SHARE = 0.035
_CLEAR_FALL = 0.1
"""Removing the picture's own flicker can lower the loss by 6%, but by only 2% in flat places."""
_FLAT_SHARE = 1 / 3
_RATES = {"weights": 5e-4, "sigma": 0.05, "levels": 0.05, "map": 0.06}
_PAPER_SIZE_RATE = 1e-5
_ANCHOR_WEIGHT = 0.1
_SMOOTHING_WEIGHT = 0.02
_MISFIT_WEIGHT = 0.15
"""As a share of the loss. It settles a level that the loss hardly minds, and yields where the loss minds much."""
_KNOT_PIXELS = 32
_LEAST_FLAT_POSITIONS = 64
_LEAST_VARIANCE = (0.1 / 255) ** 2
_LUMA = RGB_TO_YUV[0, :, None, None]


def catmull_rom(image: Tensor, flow: Tensor) -> Tensor:
    """Warp with the paper's bicubic kernel, a = -0.5. torch's own has a = -0.75, which overshoots."""
    height, width = image.shape[-2:]
    x, y = (
        flow[:, 0] + torch.arange(width, device=flow.device),
        flow[:, 1] + torch.arange(height, device=flow.device)[:, None],
    )
    return sample_by_indexing(image, x, y, "bicubic", cubic=CATMULL_ROM)


def _warp_to_target(frame: Tensor, flow: Tensor, space: Space) -> Tensor:
    if space != "yuv420":
        return catmull_rom(frame, flow)
    luma = functional.pixel_shuffle(frame[:, :4], 2)
    luma = functional.pixel_unshuffle(catmull_rom(luma, scale_flow(flow, luma.shape[-2:])), 2)
    return torch.cat([luma, catmull_rom(frame[:, 4:], flow)], dim=1)


def give_tuned_noise(model: Denoiser, kind: str, frame: AnalysedFrame) -> None:
    """Make the model's noise level a thing to learn, starting from that of `frame`."""
    if kind != "weights" and not (model.tuned_noise and model.tuned_noise.kind == kind):
        rows, columns = (max(2, side * CELL[model.spec.space] // _KNOT_PIXELS) for side in frame.packed.shape[1:])
        tuned = TunedNoise(cast(Kind, kind), model.spec.space, (rows, columns) if kind == "map" else (1, 1))
        model.tuned_noise = tuned.start_from(frame.profile, mean_luma=frame.mean_luma).to(
            next(model.parameters()).device
        )


class Mf2f(Learner):
    """Tunes the weights, or the model's `tuned_noise`."""

    def __init__(self, model: Denoiser, device: Device, tune: str) -> None:
        super().__init__(model, device)
        self.tunes_weights = tune == "weights"
        self.is_frozen = False
        self.flat_limit = 0.0
        # A noise level can only trade noise for detail, and has too little freedom to exploit the warp.
        self.judging_penalty = _JUDGING_PENALTY if self.tunes_weights else _LEARNING_PENALTY
        tuned = self.model if self.tunes_weights or self.model.tuned_noise is None else self.model.tuned_noise
        self.model.requires_grad_(False)
        rate = _PAPER_SIZE_RATE if self.tunes_weights and model.spec.space == "rgb" else _RATES[tune]
        self.optimizer = torch.optim.Adam(tuned.requires_grad_(True).parameters(), rate, betas=(0.8, 0.99), eps=1e-10)

    def denoise(self, model: Denoiser, examples: Sequence[Example]) -> Tensor:
        """The middle frames, from the dilated stacks alone. A recurrent model's state starts with the stack."""
        clip = batch_of(examples, self.device.where)
        middle = examples[0].middle
        if model.tuned_noise is not None:
            clip = replace(clip, noise=[self._levels(model, examples)] * len(clip))
        span = range(0 if model.spec.recurrent else middle, middle + 1)
        state = None
        if model.spec.recurrent and model.spec.chunk == 1 and self.tunes_weights:
            # Learning from the last step alone takes half the time.
            with torch.no_grad(), self.device.unscaled_autocast():
                span = range(middle, middle + 1)
                state = model(clip, range(middle), state).state
        with self.device.unscaled_autocast():
            result: Result = model(clip, span, state)
        return result.frames[-1]

    def _levels(self, model: Denoiser, examples: Sequence[Example]) -> Tensor:
        """The noise that `model` is told for the middle frames."""
        where = self.device.where
        if model.tuned_noise is None:
            return torch.cat([e.clip.noise[e.middle] for e in examples]).to(where)
        return torch.cat([model.tuned_noise(e.clip.frames[e.middle].to(where), e.place) for e in examples])

    def _misfit(self, model: Denoiser, examples: Sequence[Example], error: Tensor) -> Tensor:
        """For each example, how unlikely the told level makes the `error` in flat places. It is 0 at the true level.

        The network has not seen the target, so that error is the target's noise. The loss alone asks for too high a
        level, since no warp is exact.
        """
        if self.tunes_weights or model.spec.space == "bayer":
            return error.new_zeros(len(error))
        luma = error[:, :4] if model.spec.space == "yuv420" else (error * error.new_tensor(_LUMA)).sum(1, keepdim=True)
        squares = luma.detach().square().mean(dim=1, keepdim=True) + _LEAST_VARIANCE
        sigma = luma_sigma(self._levels(model, examples).transpose(0, 1))[:, None]
        variance = functional.interpolate(sigma.square(), squares.shape[2:]) + _LEAST_VARIANCE
        flat = self.field(examples, "trusted") * (self._roughness(examples) <= self.flat_limit)
        area = flat.sum(dim=(1, 2, 3))

        def mean(values: Tensor) -> Tensor:
            return (values * flat).sum(dim=(1, 2, 3)) / area.clamp(min=1)

        excess = mean(squares / variance + variance.log()) - 1 - (mean(squares) + _LEAST_VARIANCE).log()
        return torch.where(area >= _LEAST_FLAT_POSITIONS, excess.clamp(min=0).log1p() / 2, 0)

    def field(self, examples: Sequence[Example], name: str) -> Tensor:
        return torch.cat([getattr(example, name) for example in examples]).to(self.device.where)

    def warped(self, model: Denoiser, examples: Sequence[Example]) -> Tensor:
        return _warp_to_target(self.denoise(model, examples), self.field(examples, "flow"), model.spec.space)

    def _started(self, examples: Sequence[Example], make: Callable[[Denoiser, Sequence[Example]], Tensor]) -> Tensor:
        """What `make` gives with the starting model, computed once for each example."""
        if fresh := [example for example in examples if example.anchor is None]:
            with torch.no_grad():
                for example, anchor in zip(fresh, make(self.start, fresh).cpu().split(1), strict=True):
                    example.anchor = anchor
        return self.field(examples, "anchor")

    @torch.no_grad()
    def _twins(self, model: Denoiser, examples: Sequence[Example]) -> tuple[Tensor, Tensor]:
        """The twin stacks' results with the starting model, and how `model` changes them."""
        twins = [example.twin for example in examples if example.twin]
        start = self._started(twins, self.denoise)
        return start, self.denoise(model, twins) - start

    def _roughness(self, examples: Sequence[Example]) -> Tensor:
        """Of the twin's result. The example's own is smooth only where it has left no noise to gain on."""
        start = self._started([example.twin for example in examples if example.twin], self.denoise)
        return blur(blur((start - local_mean(start, self.model.spec.space)).square().mean(dim=1, keepdim=True)))

    @torch.no_grad()
    def measure(self, model: Denoiser, examples: Sequence[Example]) -> Array:
        rough = torch.cat([self._roughness(group)[self.field(group, "trusted") > 0] for group in in_groups(examples)])
        self.flat_limit = float(rough.quantile(_FLAT_SHARE)) if len(rough) else 0.0
        return super().measure(model, examples)

    def is_better(self, before: Array, after: Array, standard_errors: float = STANDARD_ERRORS) -> bool:
        """Foliage and water flicker just as noise does, so new weights must also gain where the picture is flat."""
        (whole, flat), (new_whole, new_flat) = before.T, after.T
        if not really_fell(whole, new_whole, _MIN_FALL, standard_errors):
            return False
        is_clear = not self.tunes_weights or really_fell(whole, new_whole, _CLEAR_FALL, standard_errors)
        return is_clear or really_fell(flat, new_flat, _LEAST_FLAT_FALL_SHARE, standard_errors)

    def losses(self, model: Denoiser, examples: Sequence[Example]) -> Tensor:
        """The squared error against the target, plus a charge for lasting blur; and the error in flat places."""
        anchors = self._started(examples, self.warped)
        trusted = self.field(examples, "trusted")
        warped = anchors if model is self.start else self.warped(model, examples)
        difference = warped - self.field(examples, "target")
        squares = difference.square() * trusted
        error, flat = (
            s.mean(dim=(1, 2, 3)) for s in (squares, squares * (self._roughness(examples) <= self.flat_limit))
        )
        error = error * (1 + 2 * _MISFIT_WEIGHT * self._misfit(model, examples, difference))
        if model is self.start:
            return torch.stack([error, flat], dim=1)
        change = (warped - anchors) * trusted
        start, twin_change = self._twins(model, examples)
        lasting = torch.mean(change * twin_change, dim=(1, 2, 3)).clamp(min=0)
        is_blur = torch.mean(change * (start - local_mean(start, model.spec.space)), dim=(1, 2, 3)) < 0
        # Where noise is frozen, keeping it passes for keeping detail, so any lasting change is suspect.
        return torch.stack([error + self.judging_penalty * lasting * (is_blur | self.is_frozen), flat], dim=1)

    def smoothing(self, loss: Tensor) -> Tensor | float:
        """The charge on the total variation of a map that is being tuned, in proportion to `loss`."""
        tuned = self.model.tuned_noise
        return (
            0.0 if tuned is None or self.tunes_weights else _SMOOTHING_WEIGHT * loss.detach() * tuned.total_variation()
        )

    def training_loss(self, examples: Sequence[Example]) -> Tensor:
        warped = self.warped(self.model, examples)
        trusted = self.field(examples, "trusted")
        error = (warped - self.field(examples, "target")) * trusted
        loss = error.abs().mean()
        if not self.tunes_weights:
            misfit = self._misfit(self.model, examples, error).mean()
            return loss + _MISFIT_WEIGHT * loss.detach() * misfit + self.smoothing(loss)
        change = warped - self._started(examples, self.warped)
        # The twin has seen the target, so no gradient passes through it; by symmetry its half is the same as ours.
        # Without the floor, changing the two stacks in opposite ways would pay without limit.
        lasting = 2 * torch.mean(change * self._twins(self.model, examples)[1], dim=(1, 2, 3)).clamp(min=0).mean()
        squares_to_l1 = (loss / (2 * error.square().mean() + 1e-12)).detach()
        # Where the target cannot be trusted nothing else would hold the result in place.
        return (
            loss
            + _LEARNING_PENALTY * squares_to_l1 * lasting
            + _ANCHOR_WEIGHT * torch.mean(change.abs() * (1 - trusted))
        )
