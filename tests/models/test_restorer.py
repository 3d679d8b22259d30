import copy
from dataclasses import replace

import pytest
import torch

from tests.support.clips import noisy_video
from tests.support.models import CPU, INT8, in_integers, needs_kernels, random_clip, still_clip
from tests.support.reading import mean_psnr
from vdenoise.backends.native.backend import integer_bodies
from vdenoise.models.base import TrainBatch
from vdenoise.models.table import build
from vdenoise.pipeline.stream import FramePipeline
from vdenoise.weights.store import find_weights

METHODS = ["stbn", "fastdvdnet", "ivdnet", "ncfl"]


@needs_kernels
@pytest.mark.parametrize("name", METHODS)
def test_integers_denoise_as_well_as_floats(name):
    video, model = noisy_video(), find_weights(name, None).load()
    results = [list(FramePipeline(model, device).denoise_pictures(video.noisy)) for device in (CPU, INT8)]
    assert 50 < mean_psnr(*results) < 90
    # Without VNNI the weights have only seven bits, and cost these small frames about 0.1 dB.
    assert mean_psnr(results[1], video.clean) > mean_psnr(results[0], video.clean) - 0.15


@needs_kernels
@pytest.mark.parametrize("name", METHODS)
def test_only_calibrated_weights_have_an_integer_form(name):
    model, clip = build(name).eval(), still_clip(0.5 + 0.05 * torch.randn(3, 1, 6, 16, 16))
    assert not integer_bodies(model)
    model.calibrate([TrainBatch(clip, clip, range(3))])
    assert integer_bodies(model)


@needs_kernels
def test_running_in_integers_leaves_the_model_as_it_was():
    clip = random_clip(model := find_weights("ncfl", None).load(), 2, 16)
    with torch.no_grad():
        before, rounded = (each(clip, range(2)).frames[1] for each in (model, in_integers(model)))
        assert torch.equal(copy.deepcopy(model)(clip, range(2)).frames[1], before) and not torch.equal(rounded, before)


@pytest.mark.parametrize("name", ["stbn", "fastdvdnet"])
@torch.no_grad()
def test_work_done_early_is_used_and_changes_nothing(name):
    model = find_weights(name, None).load()
    clip, span = still_clip(0.5 + 0.05 * torch.randn(6, 1, 6, 16, 16)), range(2, 4)
    prepared = model.prepare(clip, span)
    spoiled = {t: [torch.zeros_like(tensor) for tensor in tensors] for t, tensors in prepared.items()}
    plain, early, wrong = (torch.stack(model(replace(clip, prepared=p), span).frames) for p in ({}, prepared, spoiled))
    assert torch.equal(early, plain)
    assert not torch.allclose(wrong, plain, atol=1e-4)
