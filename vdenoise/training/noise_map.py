"""Train the noise estimator: `python -m vdenoise.training.noise_map PHOTOS OUTPUT POOL [MINUTES [INIT]]`."""

from __future__ import annotations

import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from vdenoise.data import synthetic_noise
from vdenoise.data.footage import Footage
from vdenoise.data.generated_images import sky
from vdenoise.data.pairs import Degraded, as_rgb, as_video
from vdenoise.errors import Notify, ignore
from vdenoise.media.spaces import as_yuv
from vdenoise.models.table import build
from vdenoise.motion.warp import warp_frame
from vdenoise.nn.flips import Flip
from vdenoise.noise.bands import detail_powers, true_levels
from vdenoise.noise.estimator import NoiseEstimator, to_log
from vdenoise.training.optimise import learning_rate, make_optimizer
from vdenoise.training.pool import Pool
from vdenoise.training.recipe import Recipe
from vdenoise.training.samples import Sample
from vdenoise.weights.checkpoint import write_tensors
from vdenoise.weights.helpers import noise_estimator

RECIPE = Recipe(
    seed=77, pool=5000, clip_size=128, clip_frames=5, scenes=3, minutes=20, learning_rate=4e-3, weight_decay=0.03
)
"""Its clips are not the denoisers', which must learn from maps that are as wrong as those of new footage."""
_BATCH = 10
_ALONE_SHARE = 0.25
_SKY_SIDE = 128
_REPORT_EVERY = 500
_MISALIGNED_COST = 1.0
"""Where flow fails, texture looks like noise. Too high a level there wipes it out, and so costs this much more."""
_FURTHER_RATE = 1.5e-3


@dataclass(frozen=True)
class Example:
    """The estimator's three inputs for one frame, and the true map."""

    frame: Tensor
    change: Tensor
    has_neighbour: Tensor
    levels: Tensor
    misalignment: Tensor
    """For each block, the share of `change` that is picture and not noise."""


def random_example(sample: Sample, rng: Generator) -> Example:
    return make_example(sample, int(rng.integers(len(sample.noisy))), mirroring(rng), alone=rng.random() < _ALONE_SHARE)


def sky_example(rng: Generator) -> Example:
    """A sky under plain noise, whose level can be read exactly. Photos seldom show that, and the estimate drifts."""
    picture = cv2.resize(sky(rng), (_SKY_SIDE, _SKY_SIDE), interpolation=cv2.INTER_AREA) / np.float32(255)
    clip = np.stack([picture, picture])
    sigma, shot = synthetic_noise.log_uniform(rng, 2, 30) / 255, synthetic_noise.log_uniform(rng, 2e-4, 2e-2)
    match rng.choice(["white", "camera", "beyond white"], p=[0.4, 0.25, 0.35]):
        case "white":
            pair = as_video(clip, synthetic_noise.gaussian(clip, sigma, rng))
        case "camera":
            pair = as_video(clip, synthetic_noise.camera(clip, shot, shot**0.85, rng, varied=True))
        case _:
            clip = clip * np.float32(rng.uniform(1, 5))
            floats = as_rgb(clip, synthetic_noise.gaussian(clip, sigma, rng))
            pair = Degraded(list(map(as_yuv, floats.clean)), list(map(as_yuv, floats.noisy)))
    sample = Sample.prepare(pair, "yuv420", "quick", teaches_flow=False)
    return make_example(sample, 1, mirroring(rng), alone=rng.random() < 0.7)


def mirroring(rng: Generator) -> Flip:
    return Flip(horizontal=rng.random() < 0.5, vertical=rng.random() < 0.5)


def make_example(sample: Sample, t: int, flip: Flip, *, alone: bool) -> Example:
    other = t + 1 if t == 0 else t - 1
    flow = sample.flow[None, 0, 2:] if t == 0 else sample.flow[None, other, :2]
    noisy, clean = (
        flip.frames(torch.from_numpy(frames[[t, other]]).float(), "yuv420") for frames in (sample.noisy, sample.clean)
    )
    noise, motion = noisy - clean, flip.flows(torch.from_numpy(np.array(flow)).float())
    change, noise_change = (pair[:1] - warp_frame(pair[1:], motion, "yuv420") for pair in (noisy, noise))
    levels = true_levels(noise[:1], noise_change)
    has_neighbour = torch.full((1, 1, 1, 1), float(not alone))
    picture, fresh = (detail_powers(x)[:, :9].mean(dim=1, keepdim=True) for x in (change - noise_change, noise_change))
    return Example(noisy[:1], change, has_neighbour, levels, has_neighbour * picture / (picture + fresh + 255**-2))


def estimates_of(estimator: NoiseEstimator, examples: Sequence[Example]) -> list[Tensor]:
    """The map of each example, by `to_log`. Examples of one size are batched."""
    estimates: dict[int, Tensor] = {}
    for shape in dict.fromkeys(example.frame.shape for example in examples):
        batch = {n: (e.frame, e.change, e.has_neighbour) for n, e in enumerate(examples) if e.frame.shape == shape}
        logs = estimator(*map(torch.cat, zip(*batch.values(), strict=True))).float()
        estimates |= dict(zip(batch, logs.split(1), strict=True))
    return [estimates[n] for n in range(len(examples))]


def map_error(estimates: Sequence[Tensor], examples: Sequence[Example]) -> Tensor:
    """Smooth L1 on the logarithms."""
    errors = []
    for estimate, example in zip(estimates, examples, strict=True):
        wanted = to_log(example.levels)
        error = functional.smooth_l1_loss(estimate, wanted, beta=0.25, reduction="none")
        errors.append((error * (1 + _MISALIGNED_COST * example.misalignment * (estimate > wanted))).mean())
    return torch.stack(errors).mean()


def loss_of(estimator: NoiseEstimator, examples: Sequence[Example]) -> Tensor:
    return map_error(estimates_of(estimator, examples), examples)


def train_estimator(footage: Footage, folder: Path, recipe: Recipe = RECIPE, notify: Notify = ignore) -> NoiseEstimator:
    """Train for `recipe.minutes` or `recipe.steps`, on a pool of clips in `folder`."""
    torch.manual_seed(recipe.seed)
    rng, estimator = np.random.default_rng(recipe.seed), NoiseEstimator()
    if recipe.init:
        estimator.load_state_dict(noise_estimator(recipe.init).state_dict())
    pool, optimizer = Pool(footage, recipe, build("swift"), folder), make_optimizer(estimator, recipe)
    held_out = [random_example(pool.unmeasured(n, held_out=True), rng) for n in range(4 * recipe.validation_clips)]
    began, step, progress = time.monotonic(), 0, 0.0
    while progress < 1:
        for group in optimizer.param_groups:
            group["lr"] = learning_rate(recipe, step, progress)
        loss = loss_of(
            estimator, [random_example(pool.unmeasured(n), rng) for n in rng.integers(recipe.pool, size=_BATCH)]
        )
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(estimator.parameters(), recipe.gradient_clip)
        optimizer.step()
        step += 1
        progress = max(step / recipe.steps, (time.monotonic() - began) / 60 / recipe.minutes)
        if step % _REPORT_EVERY == 0 or progress >= 1:
            with torch.no_grad():
                notify(f"step {step}: a loss of {loss_of(estimator, held_out):.4f} on held-out clips.")
    return estimator.eval()


if __name__ == "__main__":
    photos, output, clips = map(Path, sys.argv[1:4])
    chosen = replace(RECIPE, minutes=float(sys.argv[4])) if sys.argv[4:] else RECIPE
    if sys.argv[5:]:
        chosen = replace(chosen, init=sys.argv[5], seed=RECIPE.seed + 1, learning_rate=_FURTHER_RATE)
    trained = train_estimator(Footage(photos, chosen.noise), clips, chosen, print)
    write_tensors(output, {name: value.half() for name, value in trained.state_dict().items()}, {})
