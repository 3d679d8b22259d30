import pytest
import torch

from tests.support.models import random_clip
from vdenoise.models.table import build


@pytest.mark.parametrize(("config", "first_stage"), [("compact", "restorers.0"), ("paper", "temp1")])
def test_the_first_stage_runs_once_for_each_new_frame(config, first_stage):
    model = build("fastdvdnet", config).eval()
    clip, calls = random_clip(model, 6, 16), []
    model.get_submodule(first_stage).register_forward_hook(lambda *_: calls.append(1))
    state = model(clip, range(2, 3)).state
    cached = model(clip, range(3, 4), state).frames[0]
    assert len(calls) == 3 + 1
    assert torch.equal(cached, model(clip, range(3, 4)).frames[0])


def test_folding_batch_norm_changes_no_result():
    model = build("fastdvdnet", "paper")
    clip = random_clip(model, 3, 16)
    model(clip, range(3))  # Gives batch norm statistics of its own.
    before = model.eval()(clip, range(1)).frames[0]
    model.fold()
    assert not any(isinstance(module, torch.nn.BatchNorm2d) for module in model.modules())
    assert torch.allclose(model(clip, range(1)).frames[0], before, atol=1e-3)


def test_the_ends_of_a_clip_are_mirrored_without_repeating():
    clip = random_clip(build("fastdvdnet"), 4, 4)
    assert [clip.mirrored(t) for t in range(-2, 6)] == [2, 1, 0, 1, 2, 3, 2, 1]
