import copy
from dataclasses import asdict

import pytest
import torch

from tests.support.clips import noisy_video, scene, write_lossless
from tests.support.models import CPU, INT8, in_integers, needs_kernels, still_clip
from tests.support.reading import mean_psnr, pictures
from vdenoise.backends.native.backend import integer_bodies
from vdenoise.errors import UsageError
from vdenoise.models.base import TrainBatch
from vdenoise.models.swift.guidance import corrected
from vdenoise.models.table import build
from vdenoise.nn.dead_relu import dead_relu_penalty
from vdenoise.nn.layers import Residual
from vdenoise.pipeline.stream import FramePipeline
from vdenoise.tensors.filters import blur
from vdenoise.tensors.operations import PLAIN
from vdenoise.training.recipe import Recipe
from vdenoise.training.start import starting_model
from vdenoise.weights.store import find_weights


def random_clip(batch=1):
    return still_clip(0.5 + 0.05 * torch.randn(3, batch, 6, 16, 16))


@needs_kernels
@pytest.mark.parametrize("preset", ["fast", "balanced", "best"])
def test_integers_denoise_as_well_as_floats(preset):
    video, model = noisy_video(), find_weights(None, preset).load()
    results = [list(FramePipeline(model, device).denoise_pictures(video.noisy)) for device in (CPU, INT8)]
    assert 50 < mean_psnr(*results) < 90
    assert mean_psnr(results[1], video.clean) > mean_psnr(results[0], video.clean) - 0.1


@needs_kernels
def test_integers_are_the_default_for_weights_that_have_ranges(cli, tmp_path):
    source = write_lossless(tmp_path / "in.mkv", scene(frames=2))

    def run(*options):
        return cli("run", source, tmp_path / "out.mkv", "-y", "--json", *options)

    assert run().json["precision"] == run("--precision", "int8").json["precision"] == "int8"
    assert run("--precision", "float32").json["precision"] == "float32"
    assert run("--model", "fastdvdnet").json["precision"] == "int8"
    assert run("--weights", "white").json["precision"] != "int8"
    assert "not for these swift weights" in run("--weights", "white", "--precision", "int8").err


def test_without_the_kernels_floats_are_used_and_integers_refused(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("vdenoise.backends.device.kernels", lambda: None)
    source = write_lossless(tmp_path / "in.mkv", scene(frames=2))
    assert "AVX2" in cli("run", source, tmp_path / "out.mkv", "--precision", "int8").err
    assert cli("run", source, tmp_path / "out.mkv", "--json").json["precision"] != "int8"
    assert len(pictures(tmp_path / "out.mkv")) == 2


@needs_kernels
def test_running_in_integers_leaves_the_model_as_it_was():
    model, clip = find_weights(None, "fast").load(), random_clip()
    with torch.no_grad():
        before = model(clip, range(1)).frames[0]
        rounded = in_integers(model)(clip, range(1)).frames[0]
        assert torch.equal(copy.deepcopy(model)(clip, range(1)).frames[0], before) and not torch.equal(rounded, before)


def test_only_calibrated_weights_have_an_integer_form():
    model, clip = build("swift", "fast"), random_clip()
    assert not integer_bodies(model)
    model.calibrate([TrainBatch(clip, clip, range(3))])
    assert integer_bodies(model)


@torch.no_grad()
def test_a_grown_network_starts_with_the_results_of_the_smaller():
    small, clip = find_weights(None, "fast").load(), random_clip()
    large = build("swift", options=asdict(small.config) | {"widths": [24, 48, 64, 80], "encoder": [1, 1, 2, 1]})
    large.load_state_dict(large.inherited(small) | {"body.reach": large.body.activation_range})
    assert torch.allclose(*(model(clip, range(3)).frames[-1] for model in (small, large)), atol=1e-5)


@torch.no_grad()
def test_best_starts_as_the_mean_of_both_directions_with_a_fixed_drafter():
    plain, clip = build("swift", "compact-0.2", {"both_ways": True, "most_change": None}), random_clip()
    plain.load_state_dict(find_weights(None, "balanced-0.2").load().state_dict())
    best = starting_model(Recipe(config="best", init="balanced-0.2"))
    assert torch.allclose(*(model(clip, range(1)).frames[0] for model in (plain, best)), atol=1e-3)
    assert {name.split(".")[0] for name, p in best.named_parameters() if p.requires_grad} == {"merge", "body"}


def test_without_starting_weights_the_drafter_learns_too():
    model, clip = build("swift", "best"), random_clip()
    model.loss(TrainBatch(clip, random_clip(), range(2))).value.backward()
    assert model.drafter.body.head.weight.grad.any()


def test_a_draft_needs_both_directions():
    with pytest.raises(UsageError, match="both_ways"):
        build("swift", "best", {"both_ways": False})


def test_a_wrong_flow_is_corrected_on_clean_frames():
    first = blur(torch.rand(1, 1, 48, 48)) * 255
    flow = corrected(torch.full((1, 2, 48, 48), 1.5), first, first.roll((1, 2), (2, 3)), PLAIN)
    assert flow[0, :, 8:-8, 8:-8].flatten(1).median(dim=1).values.tolist() == pytest.approx([2, 1], abs=0.05)


def test_a_dead_unit_is_pushed_back_to_life_and_live_ones_are_left_alone():
    block, x = Residual(8), torch.randn(4, 8, 12, 12)
    assert dead_relu_penalty(block, x) == 0
    block.first.bias.data[3] = -5
    dead_relu_penalty(block, x).backward()
    assert (block.first.bias.grad < 0).tolist() == [unit == 3 for unit in range(8)]
    assert block.first.bias.grad.count_nonzero() == 1
