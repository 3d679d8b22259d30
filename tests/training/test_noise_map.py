from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.support.clips import save_frames
from tests.support.models import CPU, denoising_task
from vdenoise.data.generated_images import dead_leaves
from vdenoise.noise.bands import band_powers, true_levels
from vdenoise.noise.estimator import NoiseEstimator, to_log
from vdenoise.noise.profile import BANDS
from vdenoise.training import denoising
from vdenoise.training.noise_maps import maps_of_crops
from vdenoise.training.ranks import Ranks
from vdenoise.training.recipe import Phase, Recipe
from vdenoise.training.setup import train
from vdenoise.training.trainer import Paths
from vdenoise.weights import checkpoint


def test_white_noise_has_its_variance_in_every_band_and_frozen_noise_none_in_the_fresh_ones():
    noise, other = torch.randn(2, 1, 6, 256, 256) * 3
    assert band_powers(noise, noise - other).mean(dim=(0, 2, 3)).tolist() == pytest.approx([9] * len(BANDS), rel=0.1)
    frozen = band_powers(noise, noise - noise).mean(dim=(0, 2, 3))
    assert [name for name, power in zip(BANDS, frozen, strict=True) if power == 0] == ["luma_fresh", "chroma_fresh"]


def test_the_true_level_does_not_fall_off_towards_the_edge_of_a_cut_out():
    noise = torch.randn(1, 6, 128, 64) * 3
    noise[..., 28:] = 0
    levels = true_levels(noise, noise)[0, 0].mean(dim=0)
    assert levels[:4].tolist() == pytest.approx([3] * 4, rel=0.05) and levels[5:].max() == 0


@pytest.fixture
def jointly(tmp_path):
    """Trains a few steps, and gives the checkpoint."""
    photos = save_frames(tmp_path / "photos", [dead_leaves(np.random.default_rng(seed), 64) for seed in range(3)])
    shape = {"pool": 3, "clip_size": 48, "clip_frames": 3, "phases": (Phase(batch=2, frames=2, crop=32),)}
    recipe = Recipe(config="fast", init="fast", noise="camera", validation_clips=1, train_estimator=True, **shape)

    def trained(**changes):
        paths = Paths(tmp_path / "w.safetensors")
        train(replace(recipe, **{"learning_rate": 1e-4} | changes), photos, paths, Ranks(CPU))
        return checkpoint.load(paths.weights)

    return trained


def test_an_untrained_estimator_learns_beside_the_network(jointly, monkeypatch):
    errors, estimate = [], denoising.estimate

    def watched(*arguments, **options):
        errors.append((result := estimate(*arguments, **options))[1].item())
        return result

    monkeypatch.setattr(checkpoint, "default_estimator", NoiseEstimator)
    monkeypatch.setattr(denoising, "estimate", watched)
    jointly(steps=60, learning_rate=4e-3)
    assert np.mean(errors[-10:]) < 0.5 * np.mean(errors[:3])


def test_the_networks_loss_alone_moves_the_estimator_that_the_checkpoint_holds(jointly, monkeypatch):
    estimate = denoising.estimate
    monkeypatch.setattr(denoising, "estimate", lambda *arguments, **options: (estimate(*arguments, **options)[0], None))
    moved = jointly(steps=2).processing.estimator.tail.weight - checkpoint.default_estimator().tail.weight
    assert 0 < moved.abs().max() < 0.01


def test_joint_training_resumes_with_its_own_estimator(jointly, tmp_path):
    def estimator():
        return checkpoint.read_tensors(tmp_path / "w.train" / "state.safetensors")[0]["networks/estimator.tail.weight"]

    jointly(steps=10)
    first = estimator()
    jointly(steps=11)
    assert 0 < (estimator() - first).norm() < 0.3 * (first - checkpoint.default_estimator().tail.weight).norm()


@pytest.mark.parametrize("number", range(3))
def test_a_crop_gets_the_part_of_the_map_that_lies_under_it(tmp_path, number):
    recipe = Recipe(noise="uneven", pool=4, clip_size=96, clip_frames=3, scenes=3, train_estimator=True)
    task = denoising_task(recipe, tmp_path)
    window = next(task.batches(task.draw(number, Phase(batch=8, frames=1, crop=64)), 0))
    whole, noise = window.whole.noisy[0] - window.whole.clean[0], window.noisy - window.targets
    given = maps_of_crops(to_log(true_levels(whole, whole)), window.centres, noise, 0)[0]
    own, given = (to_log(levels[:, 0]).flatten() for levels in (true_levels(noise[0], noise[0]), given))
    assert np.corrcoef(own, given)[0, 1] > 0.95
