"""What a fixed shot gets back, from a network that has removed everything fine."""

import numpy as np
import pytest
import torch

from vdenoise.noise.profile import NoiseProfile
from vdenoise.pipeline.steady import SteadyDetail
from vdenoise.tensors.operations import PLAIN

SHAPE, SIGMA, FRAMES = (6, 64, 96), 6 / 255, 24


def put_back(removed, cuts=(0,)):
    """What is added to the last of some plain results, from each of which `removed` was taken."""
    stage, plain, sigma = SteadyDetail(PLAIN), torch.full((1, *SHAPE), 0.4), NoiseProfile.white(SIGMA).luma
    for number, part in enumerate(torch.from_numpy(removed).float()):
        restored = stage.restored(plain + part, plain, plain[0, 0].numpy(), sigma, starts_scene=number in cuts)
    return (restored - plain)[0].numpy()


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(0, SIGMA, (*shape, *SHAPE))


@pytest.mark.parametrize("planes", [np.s_[:4], np.s_[4:]], ids=["luma", "chroma"])
def test_a_texture_much_fainter_than_the_noise_comes_back(planes):
    texture = 0.45 * noise(seed=1)
    error = put_back(texture + noise(FRAMES)) - texture
    assert error[planes].std() < 0.6 * texture[planes].std()


def test_no_texture_is_carried_over_a_cut_between_shots_that_look_alike():
    removed = noise(FRAMES)
    removed[:-2] += 0.45 * noise(seed=1)
    assert put_back(removed).std() > 0.2 * SIGMA > 4 * put_back(removed, cuts=(0, FRAMES - 2)).std()


@pytest.mark.parametrize(
    "steady",
    [0, 1.2 * noise(seed=1), 0.4 * noise(seed=1)[:, :1], 0.5 * SIGMA],
    ids=["nothing", "frozen noise", "a sensor's columns", "the bias of clipping"],
)
def test_noise_does_not_come_back(steady):
    assert np.sqrt(np.mean(np.square(put_back(steady + noise(FRAMES))))) < 0.05 * SIGMA
