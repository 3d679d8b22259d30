"""The task of training a denoiser, and its noise estimator with it if the recipe says so."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn

from vdenoise.media.spaces import CELL
from vdenoise.models.base import Clip, Denoiser, Loss, State, TrainBatch
from vdenoise.models.objective import BalancedObjective
from vdenoise.nn.flips import Flip
from vdenoise.noise.estimator import NoiseEstimator
from vdenoise.noise.profile import BANDS, ProfileEstimator
from vdenoise.tensors.records import map_tensors
from vdenoise.training.crops import Crops, cut, flow_of_crops, frame_order
from vdenoise.training.noise_maps import WholeFrames, block_centres, estimate, maps_of_crops, whole_frames
from vdenoise.training.perceptual import Perceptual
from vdenoise.training.pool import Pool
from vdenoise.training.ranks import Ranks
from vdenoise.training.recipe import Phase, Recipe
from vdenoise.training.samples import Sample
from vdenoise.training.task import Task
from vdenoise.weights import checkpoint

_STILL_SHARE = 0.13
"""Of the steps, which take single frames, to teach stills."""
_SCENE_END_SHARE = 0.1
_RECURRENT_SCENE_END_SHARE = 0.3
_TRANSPOSED_SHARE = 0.25
"""Rows are special to sensors and tapes, so most draws keep them."""
_MIRRORING_SHARES = (0.45, 0.05, 0.05, 0.45)
"""Of none, of one axis, of the other, and of both. One alone moves a sensor's green sites, which few cameras do."""
_NETWORKS_SAY = 0.1
"""The share of the network's gradient that reaches the estimator. It is small, since `analyze` reports the map too."""
_FRAMES_FOR_A_PROFILE = 5


@dataclass(frozen=True)
class Draw:
    crops: Crops
    spans: list[range]
    """The frames that each step scores."""
    whole: list[WholeFrames]
    """For each step, unless no clip's noise needs the estimator."""
    known_noise: Tensor
    """(N, bands): the noise of the clips that are not for the estimator, and NaN for the others."""
    flip: Flip


@dataclass(frozen=True)
class Window:
    """The frames of one step: `Crops` that are flipped and in float32, with what their noise maps come from."""

    noisy: Tensor
    targets: Tensor
    flow: Tensor
    clean_flow: Tensor
    centres: Tensor
    whole: WholeFrames | None
    known_noise: Tensor
    start: int
    span: range
    progress: float


class Denoising(Task[Draw, Window]):
    def __init__(self, model: Denoiser, recipe: Recipe, pool: Pool, ranks: Ranks) -> None:
        self.recipe, self.pool, self.rank, self.device = recipe, pool, ranks.rank, ranks.device
        self.model = self.device.place(model)
        self.estimator = estimator = checkpoint.estimator_of(model)
        model.processing = replace(model.processing, estimator=estimator)
        self.networks = nn.ModuleDict({"model": model})
        if isinstance(estimator, NoiseEstimator):
            self.device.place(estimator)
            if recipe.train_estimator:
                self.networks["estimator"] = estimator.requires_grad_()
        self.perceptual = self.device.place(Perceptual.named(recipe.vgg)) if recipe.vgg else None

    def draw(self, number: int, phase: Phase) -> Draw:
        rng = np.random.default_rng([self.recipe.seed, 2 + self.rank, number])
        odds_of_still = phase.steps * _STILL_SHARE / (1 - _STILL_SHARE)
        is_still = rng.random() < odds_of_still / (1 + odds_of_still) and self.recipe.objective != "paper"
        # Single frames cost less, so a step takes more of them.
        samples = self.pool.samples(
            self.pool.numbers(number, phase.batch * (min(phase.frames, 3) if is_still else 1), rng)
        )
        available = min(len(sample.noisy) for sample in samples)
        length, spans = (1, [range(1)]) if is_still else self._layout(phase, available, rng)
        orders = [frame_order(sample, length, rng) for sample in samples]
        # Mirroring a mosaic would change its colour order.
        mirrored = rng.choice(4, p=_MIRRORING_SHARES) if self.model.spec.space != "bayer" else 0
        flip = Flip(rng.random() < _TRANSPOSED_SHARE, horizontal=bool(mirrored & 1), vertical=bool(mirrored & 2))
        return self._cut(samples, orders, spans, phase.crop, flip, rng)

    def _layout(self, phase: Phase, available: int, rng: Generator) -> tuple[int, list[range]]:
        """How many frames to take, and which each step scores. Context is often left out, as at a scene's ends."""
        spec = self.model.spec
        frames = min(phase.frames, available)
        steps = min(phase.steps, available // frames)
        before = 0 if spec.recurrent or rng.random() < _SCENE_END_SHARE else min(spec.past, available - steps * frames)
        end_share = _RECURRENT_SCENE_END_SHARE if spec.recurrent else _SCENE_END_SHARE
        after = 0 if spec.costly_future or rng.random() < end_share else spec.future
        spans = [range(before + step * frames, before + (step + 1) * frames) for step in range(steps)]
        return min(available, spans[-1].stop + after), spans

    def _cut(
        self, samples: list[Sample], orders: list[list[int]], spans: list[range], crop: int, flip: Flip, rng: Generator
    ) -> Draw:
        spec = self.model.spec
        # It is rounded down to a size that the network takes, so that a recipe outlives a network's shape.
        side = max(1, crop // CELL[spec.space] // spec.multiple) * spec.multiple
        known_noise = np.stack([self._known_noise(sample, len(orders[0])) for sample in samples])
        whole = []
        if np.isnan(known_noise).any() and self.model.tuned_noise is None:
            width = samples[0].noisy.shape[2] * self.recipe.scenes
            for span in spans:
                pairs = [_with_neighbour(order, span.start) for order in orders]
                learns = self.recipe.train_estimator
                whole.append(whole_frames(samples, pairs, spec.space, width, self._allocate, learns=learns))
        return Draw(cut(samples, orders, side, rng, self._allocate), spans, whole, torch.from_numpy(known_noise), flip)

    def _known_noise(self, sample: Sample, frames: int) -> np.ndarray[Any, Any]:
        if not sample.needs_measuring:
            return sample.noise.astype(np.float32)
        if isinstance(self.estimator, ProfileEstimator):
            return sample.profile(self.estimator, self.model.spec.space, min(frames, _FRAMES_FOR_A_PROFILE))
        return np.full(len(BANDS), np.nan, np.float32)

    def _allocate(self, shape: Sequence[int]) -> Tensor:
        return self.device.host_tensor(math.prod(shape), torch.float16).view(*shape)

    def batches(self, drawn: Draw, progress: float) -> Iterator[Window]:
        drawn = map_tensors(lambda tensor: self.device.upload(tensor).float(), drawn)
        spec, crops, flip = self.model.spec, drawn.crops, drawn.flip

        def flipped(frames: Tensor) -> Tensor:
            return flip.frames(frames.flatten(0, 1), spec.space).view(frames.shape)

        def flipped_flow(flow: Tensor) -> Tensor:
            return flip.flows(flow_of_crops(flow, crops.corners).flatten(0, 1)).view(flow.shape)

        noisy = flipped(crops.noisy)
        targets = flipped(crops.targets)
        flow = flipped_flow(crops.flow)
        clean_flow = flow if crops.clean_flow is None else flipped_flow(crops.clean_flow)
        centres = block_centres(crops.corners, noisy.shape[-1], spec.space)
        centres = flip.planes(centres.flatten(0, 1)).view(centres.shape)
        for index, span in enumerate(drawn.spans):
            start = max(0, span.start - spec.past)
            stop = span.stop + (0 if spec.costly_future else spec.future)
            yield Window(
                noisy=noisy[start:stop],
                targets=targets[start:stop],
                flow=flow[start : stop - 1],
                clean_flow=clean_flow[start : stop - 1],
                centres=centres[start:stop],
                whole=drawn.whole[index] if drawn.whole else None,
                known_noise=drawn.known_noise[:, :, None, None],
                start=start,
                span=range(span.start - start, span.stop - start),
                progress=progress,
            )

    def kind_of(self, batch: Window) -> Hashable:
        # NCFL's loss has two stages.
        return batch.span, batch.progress < 0.5, self.recipe.teaches_flow(batch.progress)

    def loss(self, networks: nn.ModuleDict, batch: Window, state: State | None) -> Loss:
        model = cast(Denoiser, networks["model"])
        given, map_error = self.with_noise_maps(networks, batch)
        error, state = model.loss(replace(given, state=state))
        return Loss(error if map_error is None else error + map_error, state if model.spec.recurrent else None)

    def with_noise_maps(self, networks: nn.ModuleDict, window: Window) -> tuple[TrainBatch, Tensor | None]:
        """The window as a model takes it, and the estimator's error if that learns."""
        noise = window.known_noise.expand(len(window.noisy), -1, -1, -1, -1)
        map_error = None
        if self.model.tuned_noise is not None:
            noise = self.model.tuned_noise(window.noisy[0]).expand_as(noise)
        elif window.whole:
            logs, map_error = estimate(self._estimator_in(networks), window.whole, is_still=len(window.noisy) == 1)
            logs = logs.detach().lerp(logs, _NETWORKS_SAY)
            maps = maps_of_crops(logs, window.centres, window.noisy - window.targets, window.span.start)
            noise = torch.where(noise.isnan(), maps, noise)
        return self._train_batch(window, list(noise)), map_error

    def _estimator_in(self, networks: nn.ModuleDict) -> NoiseEstimator:
        return cast(NoiseEstimator, networks["estimator"] if "estimator" in networks else self.estimator)  # noqa: SIM401

    def _train_batch(self, window: Window, noise: list[Tensor]) -> TrainBatch:
        def clip(frames: Tensor, flow: Tensor) -> Clip:
            return Clip(list(frames), noise, list(flow[:, :, :2]), list(flow[:, :, 2:]), window.start)

        return TrainBatch(
            clip=clip(window.noisy, window.flow),
            clean=clip(window.targets, window.clean_flow),
            span=window.span,
            progress=window.progress,
            objective=self.recipe.objective,
            perceptual=self.perceptual,
            teach_flow=self.recipe.teaches_flow(window.progress),
            balanced=BalancedObjective(self.recipe.harm, self.recipe.blotches),
        )

    def learning_rate_scale(self, part: str, batch: Window) -> float:
        network, name = part.split(".")
        return self.model.learning_rate_scale(name, self._schedule(batch)) if network == "model" else 1.0

    def after_step(self, step: int, batch: Window) -> None:
        self.model.after_step(step, self._schedule(batch))

    def _schedule(self, window: Window) -> TrainBatch:
        """A batch without frames, for what depends on the run's progress alone."""
        recipe = self.recipe
        nothing = Clip([], [])
        teach_flow = recipe.teaches_flow(window.progress)
        return TrainBatch(nothing, nothing, window.span, window.progress, recipe.objective, teach_flow=teach_flow)

    @cached_property
    def _held_out(self) -> list[Draw]:
        """Whole clips, the same at every call."""
        draws = []
        for number, sample in enumerate(self.pool.samples(list(range(self.recipe.validation_clips)), held_out=True)):
            frames = range(len(sample.noisy))
            rng = np.random.default_rng(number)
            draws.append(self._cut([sample], [list(frames)], [frames], self.recipe.clip_size, Flip(), rng))
        return draws

    def _validation(self, networks: nn.ModuleDict) -> list[TrainBatch]:
        return [
            self.with_noise_maps(networks, window)[0] for draw in self._held_out for window in self.batches(draw, 1)
        ]

    def validate(self, networks: nn.ModuleDict) -> tuple[float, float]:
        model = networks["model"]
        batches = self._validation(networks)
        scores = [(_psnr(model(b.clip, b.span).frames, b.targets), _psnr(b.clip.frames, b.targets)) for b in batches]
        after, before = np.mean(scores, axis=0).tolist()
        return after, before

    def save(self, networks: nn.ModuleDict, path: Path, notes: dict[str, Any]) -> None:
        model = cast(Denoiser, networks["model"])
        model.processing = replace(model.processing, estimator=self._estimator_in(networks))
        model.calibrate(self._validation(networks))
        checkpoint.save(model, path, half=self.recipe.half, notes=notes)

    def description(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors, header = checkpoint.describe_model(self.model)
        header["fixed"] = [name for name, parameter in self.model.named_parameters() if not parameter.requires_grad]
        return tensors | {f"training/{name}": value for name, value in self.model.training_state().items()}, header

    def done_with(self, number: int) -> None:
        self.pool.discard_before(number)

    def close(self) -> None:
        self.pool.close()


def _with_neighbour(order: list[int], index: int) -> tuple[int, int]:
    """A frame is compared with the one before it, and the first with the second. A still's neighbour goes unseen."""
    t = order[index]
    return t, abs(t - 1) if len(order) == 1 else order[abs(index - 1)]


def _psnr(frames: list[Tensor], targets: list[Tensor]) -> float:
    """Capped at 50 dB, so that clean clips do not decide which weights are best."""
    return -10 * math.log10(float((torch.stack(frames) - torch.stack(targets)).square().mean()) + 1e-5)
