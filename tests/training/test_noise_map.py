from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.support.clips import noisy_video, save_frames
from vdenoise.data.footage import Footage
from vdenoise.data.generated_images import dead_leaves
from vdenoise.models.base import NEWEST_ESTIMATOR
from vdenoise.models.table import build
from vdenoise.noise.bands import band_powers, true_levels
from vdenoise.noise.estimator import NoiseEstimator, to_log
from vdenoise.noise.profile import BANDS
from vdenoise.training import joint
from vdenoise.training.noise_map import RECIPE, loss_of, random_example, train_estimator
from vdenoise.training.pool import Pool
from vdenoise.training.recipe import Phase, Recipe
from vdenoise.training.samples import Sample
from vdenoise.weights.checkpoint import read_tensors
from vdenoise.weights.helpers import noise_estimator


def test_white_noise_has_its_variance_in_every_band_and_frozen_noise_none_in_the_fresh_ones():
    noise, other = torch.randn(2, 1, 6, 256, 256) * 3
    assert band_powers(noise, noise - other).mean(dim=(0, 2, 3)).tolist() == pytest.approx([9] * len(BANDS), rel=0.1)
    frozen = band_powers(noise, noise - noise).mean(dim=(0, 2, 3))
    assert [name for name, power in zip(BANDS, frozen, strict=True) if power == 0] == ["luma_fresh", "chroma_fresh"]


def test_training_the_estimator_lowers_its_loss_on_other_footage(tmp_path):
    photos = save_frames(tmp_path / "photos", [dead_leaves(np.random.default_rng(seed), 64) for seed in range(3)])
    recipe = replace(RECIPE, noise="gaussian:20", steps=25, pool=6, clip_size=64, scenes=1, validation_clips=1)
    trained = train_estimator(Footage(photos, recipe.noise), tmp_path / "pool", recipe)
    examples = [random_example(Sample.prepare(noisy_video(), "yuv420", "quick"), np.random.default_rng(0))]
    assert loss_of(trained, examples) < 0.5 * loss_of(NoiseEstimator(), examples)


@pytest.fixture
def jointly(tmp_path):
    """Trains a few steps, and gives the tensors of the network and of the estimator."""
    photos = save_frames(tmp_path / "photos", [dead_leaves(np.random.default_rng(seed), 64) for seed in range(3)])
    shape = {"pool": 3, "clip_size": 48, "clip_frames": 3, "phases": (Phase(batch=2, frames=2, crop=32),)}
    recipe = Recipe(config="fast", init="fast", noise="camera", validation_clips=1, learning_rate=1e-4, **shape)

    def train(steps, notify=lambda _: None):
        joint.train_jointly(replace(recipe, steps=steps), Footage(photos, recipe.noise), tmp_path, "mine", notify)
        return [read_tensors(tmp_path / f"{part}.safetensors") for part in ("network", "estimator")]

    return train


def test_the_networks_loss_alone_moves_the_estimator(jointly, monkeypatch):
    for own_loss in ("map_error", "loss_of"):
        monkeypatch.setattr(joint, own_loss, lambda *_: torch.zeros(()))
    (_, header), (estimator, _) = jointly(2)
    moved = estimator["tail.weight"] - noise_estimator(NEWEST_ESTIMATOR).tail.weight
    assert header["estimator"] == "mine" and 0 < moved.abs().max() < 0.01


def test_joint_training_resumes(jointly):
    (first, _), _ = jointly(2)
    (second, _), _ = jointly(3, (notices := []).append)
    assert [notice[:6] for notice in notices] == ["step 3"]
    assert 0 < (second["body.head.weight"] - first["body.head.weight"]).abs().max() < 0.001


def test_a_crop_gets_the_part_of_the_map_that_lies_under_it(tmp_path):
    photos = save_frames(tmp_path / "photos", [dead_leaves(np.random.default_rng(0), 128)])
    recipe = Recipe(noise="uneven", pool=4, clip_size=96, clip_frames=3, scenes=3)
    pool = Pool(Footage(photos, recipe.noise), recipe, build("swift"), tmp_path)
    drawn = joint._draw(pool, 0, Phase(batch=8, frames=1, crop=64))
    batch = joint._with_maps(drawn, [to_log(example.levels) for example in drawn.examples])
    noise = batch.clip.frames[0] - batch.clean.frames[0]
    own, given = (to_log(levels[:, 0]).flatten() for levels in (true_levels(noise, noise), batch.clip.noise[0]))
    assert np.corrcoef(own, given)[0, 1] > 0.95
