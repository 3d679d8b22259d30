import numpy as np
import pytest
import torch

from tests.support.clips import scene
from tests.support.models import NARROW, engine, random_clip
from tests.support.reading import mean_psnr
from vdenoise.data.degradations import degradation
from vdenoise.models.base import TrainBatch
from vdenoise.models.table import build


@pytest.mark.parametrize("config", ["compact", "paper-raw"])
def test_the_rate_term_is_on_in_the_first_stage_only(config):
    model = build("ncfl", config).eval()
    clip = random_clip(model, 2, 16)
    first, second = (model.loss(TrainBatch(clip, clip, range(2), progress, "paper")).value for progress in (0.1, 0.9))
    assert first > second
    assert second == (torch.cat(model(clip, range(2)).frames) - torch.cat(clip.frames)).square().mean()


@pytest.mark.parametrize("bidirectional", [False, True])
def test_only_the_two_directional_form_sees_the_future(bidirectional):
    model = build("ncfl", "paper", NARROW["ncfl"] | {"bidirectional": bidirectional})
    clip = random_clip(model, 3, 16).map(lambda x: x.clone().requires_grad_())
    (gradient,) = torch.autograd.grad(model(clip, range(3)).frames[1].sum(), clip.frames[2], allow_unused=True)
    assert (gradient is not None) == bidirectional


@pytest.mark.parametrize(("weights", "weather"), [("derain", "rain"), ("dehaze", "haze")])
def test_weather_weights_clear_a_scene_that_they_never_saw(weights, weather):
    pair = degradation(weather)(scene(), np.random.default_rng(0))
    results = engine(None, weights).denoise_pictures(pair.noisy)
    assert mean_psnr(results, pair.clean) > mean_psnr(pair.noisy, pair.clean) + 2


@torch.no_grad()
def test_the_past_reaches_the_compact_form_through_its_quantised_code_alone():
    model = build("ncfl").eval()
    model.compression.quantiser.register_forward_hook(lambda _, __, out: (torch.zeros_like(out[0]), out[1]))
    clip = random_clip(model, 2, 16)
    first = model(clip, range(2)).frames[1]
    clip.frames[0].uniform_()
    assert torch.equal(model(clip, range(2)).frames[1], first)
