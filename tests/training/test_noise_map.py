from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.support.clips import noisy_video, save_frames
from vdenoise.data.footage import Footage
from vdenoise.data.generated_images import dead_leaves
from vdenoise.noise.bands import band_powers
from vdenoise.noise.estimator import NoiseEstimator
from vdenoise.noise.profile import BANDS
from vdenoise.training.noise_map import RECIPE, loss_of, make_example, train_estimator
from vdenoise.training.samples import Sample


def test_white_noise_has_its_variance_in_every_band_and_frozen_noise_none_in_the_fresh_ones():
    noise, other = torch.randn(2, 1, 6, 256, 256) * 3
    assert band_powers(noise, noise - other).mean(dim=(0, 2, 3)).tolist() == pytest.approx([9] * len(BANDS), rel=0.1)
    frozen = band_powers(noise, noise - noise).mean(dim=(0, 2, 3))
    assert [name for name, power in zip(BANDS, frozen, strict=True) if power == 0] == ["luma_fresh", "chroma_fresh"]


def test_training_the_estimator_lowers_its_loss_on_other_footage(tmp_path):
    photos = save_frames(tmp_path / "photos", [dead_leaves(np.random.default_rng(seed), 64) for seed in range(3)])
    recipe = replace(RECIPE, noise="gaussian:20", steps=25, pool=6, clip_size=64, scenes=1, validation_clips=1)
    trained = train_estimator(Footage(photos, recipe.noise), tmp_path / "pool", recipe)
    examples = [make_example(Sample.prepare(noisy_video(), "yuv420", "quick"), np.random.default_rng(0))]
    assert loss_of(trained, examples) < 0.5 * loss_of(NoiseEstimator(), examples)
