"""What makes a smaller network of a trained one: pruning, a teacher, and the charge for harm."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.support.models import denoising_task
from vdenoise.data.particles import with_particles
from vdenoise.models.objective import harm
from vdenoise.training.recipe import Phase, Recipe
from vdenoise.training.start import starting_model
from vdenoise.training.teacher import taught_targets
from vdenoise.weights.store import find_weights

SHAPE = Phase(batch=2, frames=2, crop=48)
RECIPE = Recipe(config="fast", init="fast", noise="gaussian:20", pool=3, clip_size=48, clip_frames=3, phases=(SHAPE,))


@pytest.fixture
def task(tmp_path):
    return denoising_task(RECIPE, tmp_path)


def test_a_narrowed_network_starts_far_better_than_a_new_one(task):
    batches = [
        task.with_noise_maps(task.networks, next(task.batches(task.draw(step, SHAPE), 1)))[0] for step in range(4)
    ]
    narrow = replace(RECIPE, options={"widths": [16, 24, 48, 48]})
    models = (
        starting_model(RECIPE),
        starting_model(narrow, lambda _: batches[:3]),
        starting_model(replace(narrow, init="")),
    )
    with torch.no_grad():
        wide, pruned, new = (float(model.loss(batches[3]).value) for model in models)
    assert models[1].config.widths == (16, 24, 48, 48) and pruned < (wide + new) / 2


def test_a_teachers_targets_lie_between_the_clean_frames_and_the_noisy_ones(task):
    (sample,) = task.pool.samples([0])
    targets = taught_targets(find_weights(None, "fast").load(), sample)
    taught, noisy = (np.std(frames.astype("f4") - sample.clean) for frames in (targets, sample.noisy))
    assert 0.05 * noisy < taught < 0.5 * noisy


def test_harm_counts_only_the_blocks_that_got_worse():
    clean, noise = torch.zeros(1, 6, 16, 16), torch.randn(1, 6, 16, 16) * 0.05
    one_block_worse = noise * 0.1
    one_block_worse[..., :8, :8] *= 30
    assert harm([noise * 0.5], [noise], [clean]) == 0
    assert harm([one_block_worse], [noise], [clean]) == pytest.approx(np.log(9 / 10**0.1) / 4, rel=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_particles_are_sparse_and_somewhere_else_in_each_frame(seed):
    clip = np.full((2, 128, 128, 3), 0.4, "f4")
    first, second = np.abs(with_particles(clip, np.random.default_rng(seed)) - clip).max(axis=3) > 0.005
    assert 0 < first.mean() < 0.6 and (first != second).mean() > 0.3 * first.mean()
