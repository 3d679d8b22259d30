"""What makes a smaller network of a trained one: pruning, a teacher, and the charge for harm."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.support.clips import save_frames
from vdenoise.data.footage import Footage
from vdenoise.data.generated_images import dead_leaves
from vdenoise.data.particles import with_particles
from vdenoise.models.base import TrainBatch, harm
from vdenoise.training.pool import Pool
from vdenoise.training.recipe import Phase, Recipe
from vdenoise.training.setup import starting_model
from vdenoise.training.teacher import taught_targets
from vdenoise.weights.store import find_weights

SHAPE = Phase(batch=2, frames=2, crop=48)
RECIPE = Recipe(config="fast", init="fast", noise="gaussian:20", pool=3, clip_size=48, clip_frames=3, phases=(SHAPE,))


@pytest.fixture
def pool(tmp_path):
    photos = [dead_leaves(np.random.default_rng(seed), 96) for seed in range(3)]
    footage = Footage(save_frames(tmp_path / "photos", photos), RECIPE.noise)
    return Pool(footage, RECIPE, find_weights(None, "fast").load(), tmp_path / "pool")


def test_a_narrowed_network_starts_far_better_than_a_new_one(pool):
    batches = [TrainBatch(*pool[step, SHAPE]) for step in range(4)]
    narrow = replace(RECIPE, options={"widths": [16, 24, 48, 48]})
    models = (
        starting_model(RECIPE),
        starting_model(narrow, lambda _: batches[:3]),
        starting_model(replace(narrow, init=None)),
    )
    with torch.no_grad():
        wide, pruned, new = (float(model.loss(batches[3])) for model in models)
    assert models[1].config.widths == (16, 24, 48, 48) and pruned < (wide + new) / 2


def test_a_teachers_targets_lie_between_the_clean_frames_and_the_noisy_ones(pool):
    sample = pool.unmeasured(0)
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
