from dataclasses import replace

import pytest
import torch

from tests.support.models import NARROW, random_clip
from vdenoise.models.base import TrainBatch
from vdenoise.models.stbn.blocks import patch_shuffle, patch_unshuffle
from vdenoise.models.stbn.priors import FullGaussian
from vdenoise.models.table import build
from vdenoise.training.recipe import Recipe
from vdenoise.training.start import starting_model


@pytest.mark.parametrize(("config", "options"), [("compact", {}), ("compact-0.1", {}), ("paper", NARROW["stbn"])])
@pytest.mark.parametrize("place", [(8, 9), (0, 0), (15, 4)])
def test_a_pixel_has_no_path_to_its_own_prediction(config, options, place):
    model = starting_model(Recipe(model="stbn", config=config, options=options))
    clip = random_clip(model, 3, 16).map(lambda x: x.clone().requires_grad_())
    flows = {pair: torch.randn(1, 2, 16, 16) * 0.7 for pair in ((1, 0), (2, 1), (0, 1), (1, 2))}
    if config == "compact":
        clip = replace(clip, to_previous=[flows[1, 0], flows[2, 1]], to_next=[flows[0, 1], flows[1, 2]])
        prior = list(model.predict(clip, range(3)))[1].prior
    else:
        prior = model.predict_priors(clip, range(3), None, flows)[0][1]
    spread = prior.factors if config == "paper" else prior.log_ratio
    (y, x) = place
    before, own, after = torch.autograd.grad(prior.mean[..., y, x].sum() + spread[..., y, x].sum(), clip.frames)
    assert not own[..., y % 2 :: 2, x % 2 :: 2].any()
    assert own.any() and before.any() and after.any()


def test_patch_unshuffle_follows_the_papers_formula_and_inverts():
    x = torch.rand(1, 3, 8, 12)
    for c, y, z in [(0, 0, 0), (1, 2, 5), (2, 7, 11), (1, 5, 2)]:
        moved = 4 * c + 2 * (y // 2 % 2) + z // 2 % 2, 2 * (y // 4) + y % 2, 2 * (z // 4) + z % 2
        assert patch_unshuffle(x)[0][moved] == x[0, c, y, z]
    assert torch.equal(patch_shuffle(patch_unshuffle(x)), x)


def test_the_likelihood_and_posterior_match_plain_linear_algebra():
    mean, noisy, v, sigma = torch.rand(3), torch.rand(3), torch.randn(6) * 0.2, 0.1
    a = torch.tensor([[v[0], v[1], v[2]], [v[3], v[4], 0], [v[5], 0, 0]])
    prior, noise = a.T @ a + 1e-5 * torch.eye(3), (sigma**2 + 1e-5) * torch.eye(3)
    gaussian = FullGaussian(mean.view(1, 3, 1, 1), v.view(1, 6, 1, 1), torch.full((1, 1, 1, 1), sigma))
    expected = mean + prior @ torch.linalg.solve(prior + noise, noisy - mean)
    assert torch.allclose(gaussian.posterior(noisy.view(1, 3, 1, 1)).flatten(), expected, atol=1e-5)
    total = a.T @ a + noise
    loss = 0.5 * (noisy - mean) @ torch.linalg.solve(total, noisy - mean) + 0.5 * total.logdet()
    assert torch.isclose(gaussian.loss(noisy.view(1, 3, 1, 1)), loss, atol=1e-4)


@pytest.mark.parametrize(("config", "moves_flow"), [("paper", False), ("paper-distilled", True), ("paper-raw", False)])
def test_the_papers_losses_need_no_clean_frame_and_only_distillation_trains_the_flow(config, moves_flow):
    model = build("stbn", config, NARROW["stbn"])
    clip = random_clip(model, 2, 16)
    loss = model.loss(TrainBatch(clip, replace(clip, frames=[]), range(2), objective="paper")).value
    loss.backward()
    assert loss.isfinite()
    assert any(p.grad is not None for p in model.pwcnet.parameters()) == moves_flow
