import shlex

import numpy as np
import pytest
import torch

import vdenoise
from tests.support.clips import noisy_video, scene, write_lossless
from tests.support.models import CPU, NARROW, analysed
from vdenoise.adapt import paper
from vdenoise.data.synthetic_noise import box
from vdenoise.models.table import build
from vdenoise.pipeline.stream import FramePipeline
from vdenoise.weights import checkpoint
from vdenoise.weights.store import find_weights


@pytest.fixture
def source(tmp_path):
    return write_lossless(tmp_path / "in.mkv", box(scene(frames=12, size=(32, 48)), 3, 0.15, np.random.default_rng(0)))


@pytest.fixture
def batches(monkeypatch):
    """For each step, the number of frames in its batch. The steps themselves are left out."""
    sizes = []
    monkeypatch.setattr(paper.PaperMf2f, "step_on", lambda _, batch: sizes.append(sum(times for _, times in batch)))
    return sizes


def test_offline_tunes_fastdvdnet_at_the_papers_rate_and_keeps_the_last_weights(cli, source):
    done = cli("finetune", "--mf2f", "--paper", source, "--steps", 2, "--json").json
    assert (done["model"], done["improved"], shlex.split(done["command"])[-2:]) == (
        "fastdvdnet",
        True,
        ["--sigma", "25"],
    )
    start, tuned = find_weights("fastdvdnet", None).load(), checkpoint.load(source.with_name("in.mf2f.safetensors"))
    with torch.no_grad():
        moves = torch.cat(
            [(a - b).abs().flatten() for a, b in zip(start.parameters(), tuned.parameters(), strict=True)]
        )
    # Adam's first steps move a weight by its rate at most.
    assert float(moves.max()) == pytest.approx(2e-5, rel=0.05)


def test_offline_takes_200_steps_of_20_frames(cli, source, batches):
    assert "keeps the last weights" in cli("finetune", "--mf2f", "--paper", source).err
    assert batches == [20] * 200


def test_online_takes_20_steps_on_each_pair_of_frames(cli, source, batches):
    done = cli("run", source, source.with_stem("out"), "--mf2f", "--paper", "--json").json
    assert (batches, done["frames"], done["adapted_frames"]) == ([2] * 40, 12, 7)


def test_online_changes_the_frames_after_its_first_steps_and_not_those_before(tmp_path):
    torch.manual_seed(0)
    checkpoint.save(build("fastdvdnet", "paper", NARROW["fastdvdnet"]), weights := tmp_path / "narrow.safetensors")
    noisy = box(scene(frames=10, size=(32, 32)), 3, 0.15, np.random.default_rng(0))
    plain, adapted = (
        np.stack(
            list(vdenoise.denoise_frames(noisy, vdenoise.Options(weights=str(weights), precision="float32", **options)))
        )
        for options in ({"sigma": 25}, {"mf2f": True, "paper": True})
    )
    assert np.allclose(plain[0], adapted[0], atol=1e-4)
    clean = scene(frames=10, size=(32, 32))[-1]
    assert np.abs(adapted[-1] - clean).mean() < np.abs(plain[-1] - clean).mean() - 1e-3


def test_an_example_is_the_whole_frame_up_to_800_pixels_with_the_target_left_out():
    model = find_weights("fastdvdnet", None).load()
    stack = analysed(FramePipeline(model, CPU), noisy_video(frames=9, size=(32, 832)).noisy, 0.1)
    example = paper.whole_example(stack, model.spec)
    for tensor, index in zip([*example.clip.frames, example.target], (0, 2, 4, 6, 8, 3), strict=True):
        assert np.array_equal(tensor[0], stack[index].packed[..., :400])
    assert example.trusted.mean() > 0.4 and not example.trusted[..., :2].any()


def test_the_option_needs_mf2f(cli, source):
    done = cli("run", source, source.with_stem("out"), "--paper")
    assert (done.status, "--mf2f" in done.err) == (2, True)
