"""Train a network and its noise estimator: `python -m vdenoise.training.joint RECIPE PHOTOS FOLDER NAME`.

The estimator sees whole frames and the network sees crops of them. The network's loss reaches the estimator through the
map, so that it learns which of its errors spoil a picture. FOLDER gets both sets of weights, and the run resumes from
it. The network's file asks for its estimator by NAME, and opens once weights.toml lists the estimator under that name.
"""

from __future__ import annotations

import copy
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from vdenoise.data.footage import Footage
from vdenoise.engine.backends.device import Device
from vdenoise.errors import Notify, ignore
from vdenoise.models.base import Denoiser, TrainBatch
from vdenoise.nn.flips import Flip
from vdenoise.noise.bands import BLOCK
from vdenoise.noise.estimator import NoiseEstimator, from_log
from vdenoise.process import tune_memory
from vdenoise.training.noise_map import Example, estimates_of, loss_of, make_example, map_error, mirroring, sky_example
from vdenoise.training.optimise import learning_rate, make_optimizer
from vdenoise.training.pool import Pool
from vdenoise.training.recipe import Phase, Recipe, read_recipe
from vdenoise.training.samples import Sample
from vdenoise.training.setup import pruning_batches, starting_model
from vdenoise.training.state import TrainPosition, load_run, save_run
from vdenoise.weights import checkpoint
from vdenoise.weights.helpers import noise_estimator

_JUMP = 0.35
"""When the noise changes by this logarithm, `run` makes a new map. Here the map is scaled by as much instead."""
_NETWORKS_SAY = 0.1
"""The share of the network's gradient that reaches the estimator. It is small, since `analyze` reports the map too."""
_SKIES = 3


@dataclass(frozen=True)
class _Drawn:
    """A batch whose clip holds `_places` where its noise maps belong, and a whole frame of each sample."""

    batch: TrainBatch
    examples: list[Example]
    flips: list[Flip]
    told: list[Tensor | None]
    """The noise of the samples whose sigma the network is told."""
    skies: list[Example]
    """For the estimator alone."""


def _places(sample: Sample) -> Sample:
    """With four planes in place of each noise map, which are cropped and flipped as a map would be.

    They hold the block's x and y as `grid_sample` takes them, the frame's number, and the logarithm of its noise.
    """
    frames, _, height, width = sample.noisy.shape
    x, y = ((np.arange(side // BLOCK) * 2 + 1) / (side // BLOCK) - 1 for side in (width, height))
    noise = sample.noisy[:, 0, ::8].astype(np.float32) - sample.clean[:, 0, ::8]
    level = np.log(noise.std(axis=(1, 2), keepdims=True) + 1 / 255)
    planes = np.broadcast_arrays(x, y[:, None], np.arange(frames)[:, None, None], level)
    return replace(sample, noise=np.stack(planes, axis=1).astype(np.float32))


def _draw(pool: Pool, step: int, phase: Phase) -> _Drawn:
    rng = np.random.default_rng([pool.recipe.seed, 2, step])
    numbers, is_still = pool.draw(step, phase, rng)
    samples = [pool.unmeasured(number) for number in numbers]
    taught = [replace(_places(s), clean=pool.targets(number, s)) for number, s in zip(numbers, samples, strict=True)]
    batch = TrainBatch(*pool.batch(taught, phase, rng, is_still=is_still), harm=pool.recipe.harm)
    flips, firsts = [mirroring(rng) for _ in samples], batch.clip.noise[0][:, 2, 0, 0].round().int().tolist()
    examples = [make_example(*given, alone=is_still) for given in zip(samples, firsts, flips, strict=True)]
    told = [None if s.needs_measuring else torch.from_numpy(s.noise[:1].astype(np.float32)) for s in samples]
    return _Drawn(batch, examples, flips, told, [sky_example(rng) for _ in range(_SKIES)])


def _with_maps(drawn: _Drawn, estimates: list[Tensor]) -> TrainBatch:
    """As in `run`, the map of one frame serves those that follow."""
    maps = []
    for index, places in enumerate(torch.stack(drawn.batch.clip.noise, dim=1)):
        whole, told = drawn.flips[index].planes(estimates[index]), drawn.told[index]
        grid = places[:, :2].permute(0, 2, 3, 1)
        logs = functional.grid_sample(whole.expand(len(grid), -1, -1, -1), grid, "bilinear", "border", False)
        change = places[:, 3:] - places[:1, 3:]
        maps.append(from_log(logs + change * (change.abs() > _JUMP)) if told is None else told.expand_as(logs))
    return replace(drawn.batch, clip=replace(drawn.batch.clip, noise=list(torch.stack(maps, dim=1))))


class _Pair(nn.Module):
    def __init__(self, network: Denoiser, estimator: NoiseEstimator) -> None:
        super().__init__()
        self.network, self.estimator = network, estimator

    def losses(self, drawn: _Drawn) -> Tensor:
        """The network's, and the estimator's against the true map."""
        estimates = estimates_of(self.estimator, drawn.examples)
        told = [estimate.detach().lerp(estimate, _NETWORKS_SAY) for estimate in estimates]
        of_map = map_error(estimates, drawn.examples) + loss_of(self.estimator, drawn.skies)
        return torch.stack([self.network.loss(_with_maps(drawn, told)), of_map])

    def write(self, pool: Pool, folder: Path, name: str) -> None:
        self.network.treatment = replace(self.network.treatment, estimator=name)
        with torch.no_grad():
            self.network.calibrate([TrainBatch(*clips) for clips in pool.validation()])
        checkpoint.save(self.network, folder / "network.safetensors", half=True, notes={})
        tensors = {key: value.half() for key, value in self.estimator.state_dict().items()}
        checkpoint.write_tensors(folder / "estimator.safetensors", tensors, {})


def train_jointly(recipe: Recipe, footage: Footage, folder: Path, name: str, notify: Notify = ignore) -> None:
    """On the CPU. The estimator starts from the newest bundled one."""

    state, device = folder / "state.safetensors", Device.choose("cpu")
    network = starting_model(recipe, pruning_batches(recipe, footage, folder / "pool"))
    pair = device.place(_Pair(network, noise_estimator(network.treatment.estimator).requires_grad_())).train()
    average = copy.deepcopy(pair).requires_grad_(False)
    average.network.eval()
    stored = nn.ModuleDict({"model": network, "estimator": pair.estimator, "average": average})
    optimizer = make_optimizer(pair, recipe)
    pool, losses = Pool(footage, recipe, network, folder / "pool"), []
    position = load_run(state, stored, optimizer) if state.exists() else TrainPosition()
    while (progress := position.progress(recipe)) < 1:
        began, step = time.monotonic(), position.step
        pool.discard_before(step)
        for group in optimizer.param_groups:
            group["lr"] = learning_rate(recipe, step, progress)
        drawn = _draw(pool, step, recipe.phase(progress))
        with device.autocast():
            loss = pair.losses(drawn)
        optimizer.zero_grad()
        loss.sum().backward()
        if all(
            nn.utils.clip_grad_norm_(part.parameters(), recipe.gradient_clip).isfinite() for part in pair.children()
        ):
            with device.autocast():
                optimizer.step()
            losses.append(loss.detach())
        with torch.no_grad():
            for mean, weight in zip(average.parameters(), pair.parameters(), strict=True):
                mean.lerp_(weight, 1 - min(recipe.average, step / (step + 10)))
        position.step, position.seconds = step + 1, position.seconds + time.monotonic() - began
        if position.step % recipe.validate_every == 0 or position.progress(recipe) >= 1:
            own, of_map = torch.stack(losses).mean(dim=0).tolist()
            notify(f"step {position.step}, {position.seconds:.0f} s: a loss of {own:.4f}, and {of_map:.4f} on the map.")
            losses = []
            average.write(pool, folder, name)
            save_run(state, recipe=recipe, position=position, networks=stored, optimizer=optimizer)


if __name__ == "__main__":
    tune_memory()
    chosen = read_recipe(sys.argv[1])
    train_jointly(chosen, Footage(Path(sys.argv[2]), chosen.noise), Path(sys.argv[3]), sys.argv[4], print)
