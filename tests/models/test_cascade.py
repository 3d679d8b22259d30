import math

import pytest
import torch

from tests.support.clips import make_video, noisy_video
from tests.support.models import engine, random_clip, still_clip
from tests.support.reading import frame_times, mean_psnr
from vdenoise.models.base import TrainBatch
from vdenoise.models.cascade.base import iteration_loss
from vdenoise.models.cascade.patches import PatchGrid, match
from vdenoise.models.flow.raft import Raft
from vdenoise.models.flow.spynet import SpyNet
from vdenoise.models.table import ablated
from vdenoise.tensors.filters import blur
from vdenoise.weights.store import find_weights


@pytest.mark.parametrize(("network", "count"), [(Raft, 990_162), (SpyNet, 1_440_300)])
def test_flow_networks_have_their_published_sizes(network, count):
    assert sum(parameter.numel() for parameter in network().parameters()) == count


def test_patches_join_back_into_the_frame():
    frame = torch.rand(2, 3, 50, 70)
    grid = PatchGrid.over(frame, 16, 4)
    assert torch.equal(grid.join(grid.cut(frame)), frame)


def test_patch_matching_finds_a_shift():
    frame = torch.rand(1, 3, 64, 64)
    grid = PatchGrid.over(frame, 32, 0)
    shifts = match(grid, frame, frame.roll((-3, 5), (2, 3)), torch.zeros(4, 2, dtype=torch.long), 8)
    assert shifts.tolist() == [[5, -3]] * 4


@torch.no_grad()
def test_a_matched_shift_replaces_flow_that_missed_the_motion():
    torch.manual_seed(0)
    model, picture = find_weights("cascade", None).load(), 3 * blur(torch.rand(1, 6, 48, 144)) - 1
    clip = still_clip(torch.stack([picture.roll(20 * t, -1) for t in range(3)]), sigma=0.005)

    def error(network):
        grid, patches, _ = network.match_patches(clip, 1)
        previous = grid.cores(patches.supports[: len(patches.noisy)] - patches.noisy)
        return float(previous[1].abs().mean())

    assert error(model) == 0 and error(ablated(model, "patch-matching")) > 0.1


def test_equation_14_has_the_norm_of_the_error_and_not_its_square():
    error, ones = torch.tensor([3.0, 0.0, 4.0]).view(1, 3, 1, 1), torch.ones(1, 1, 1, 1)
    loss = iteration_loss(
        error, ones * math.log(2), error, 0 * error, ones, TrainBatch(None, None, range(1), 1, "paper")
    )
    assert float(loss) == pytest.approx(5 / (2 * 2) + math.log(2) / 2)


def test_later_iterations_are_better():
    pair, runner = noisy_video(sigma=40), engine("cascade", None)
    last = mean_psnr(runner.denoise_pictures(pair.noisy), pair.clean)
    runner.model.exit_threshold = 1e9
    assert last > mean_psnr(runner.denoise_pictures(pair.noisy), pair.clean) + 0.1


@torch.no_grad()
def test_finished_patches_leave_the_batch_and_the_others_are_unaffected():
    model = find_weights("cascade", None).load()
    clip, sizes = random_clip(model, 3, 96), []
    for frame in clip.frames:
        frame[..., :56] = 0.5 + 0.05 * torch.randn(1, 6, 96, 56)
    whole, model.strictness = model(clip, range(1, 2)), [1] * model.config.iterations
    grid, _, variances = next(model.refinements(clip, 1))
    model.exit_threshold = float(grid.cores(variances).mean(dim=(1, 2, 3))[[0, 2]].max()) * 1.001
    model.restorer.register_forward_hook(lambda _, __, out: sizes.append(len(out[0])))
    early = model(clip, range(1, 2))
    assert sizes == [4] + [2] * (model.config.iterations - 1)
    assert early.maps["iterations"][0][0, 0, 0, [0, 95]].tolist() == [1, model.config.iterations]
    assert torch.allclose(early.frames[0][..., 48:], whole.frames[0][..., 48:], atol=1e-4)


@torch.no_grad()
def test_a_compact_patch_stops_more_readily_after_the_second_iteration_than_after_the_first():
    model = find_weights("cascade", None).load()
    clip = random_clip(model, 3, 48)
    first, second, *_ = (float(grid.cores(variance).mean()) for grid, _, variance in model.refinements(clip, 1))
    for model.exit_threshold, iterations in (
        (second * 0.24, 3),
        (second * 0.26, 2),
        (first * 7.9, 2),
        (first * 8.1, 1),
    ):
        assert model(clip, range(1, 2)).maps["iterations"][0].mean() == iterations


@pytest.mark.parametrize(("errors_inside", "stops_early"), [((0.2, 0.1, 0.05), False), ((0.1, 0.1, 0.1), True)])
def test_calibration_counts_only_errors_inside_the_frame(errors_inside, stops_early):
    model = find_weights("cascade", None).load()
    clip = still_clip(torch.zeros(3, 1, 6, 48, 56), sigma=0)
    grid, model.strictness = PatchGrid.over(clip.frames[1], 48, 0), [1, 1, 1]
    refinements = []
    for inside, beyond, variance in zip(errors_inside, (0, 0.5, 1), (3.0, 2.0, 1.0), strict=True):
        patches = torch.full((2, 6, 48, 48), inside)
        patches[1, ..., 8:] = beyond
        refinements.append((grid, patches, torch.full((2, 1, 48, 48), variance)))
    model.refinements = lambda *_: refinements
    model.calibrate([TrainBatch(clip, clip, range(3))])
    assert model.stored_exit_threshold() == (3 if stops_early else 2)


def test_the_command_reports_iterations_and_writes_the_map(cli, tmp_path):
    source = make_video(tmp_path / "in.mp4", "-pix_fmt", "yuv420p", frames=3)
    common = ("run", source, tmp_path / "out.mp4", "--model", "cascade", "--json", "-y")
    assert cli(*common, "--uncertainty-map", tmp_path / "map.mp4").json["mean_iterations"] == 3
    assert frame_times(tmp_path / "map.mp4") == frame_times(source)
    assert cli(*common, "--exit-threshold", 1000).json["mean_iterations"] == 1
    assert find_weights("cascade", None).load().stored_exit_threshold() > 0


@pytest.mark.parametrize("option", [["--early-exit"], ["--exit-threshold", 1], ["--uncertainty-map", "map.mp4"]])
def test_other_models_refuse_the_options_of_uncertainty(cli, tmp_path, monkeypatch, option):
    monkeypatch.chdir(tmp_path)
    done = cli("run", make_video(tmp_path / "in.mp4"), "out.mp4", *option)
    assert (done.status, "cascade" in done.err) == (2, True)
