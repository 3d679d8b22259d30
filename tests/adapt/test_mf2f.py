import shlex
from dataclasses import replace
from itertools import chain, repeat

import cv2
import numpy as np
import pytest
import torch

import vdenoise
from tests.support.clips import ffmpeg, noisy_video, rgb_pictures, scene, write_lossless
from tests.support.commands import interrupt
from tests.support.models import CPU, analysed
from tests.support.reading import mean_psnr, pictures
from vdenoise.adapt import masks, online
from vdenoise.adapt.examples import flipped, mf2f_examples
from vdenoise.adapt.mf2f import Mf2f, catmull_rom
from vdenoise.adapt.offline import Plan, adapt
from vdenoise.data import synthetic_noise
from vdenoise.jobs.store import Store
from vdenoise.models.table import MODELS
from vdenoise.nn.flips import Flip
from vdenoise.pipeline.stream import FramePipeline
from vdenoise.tensors.warp import warp_frame
from vdenoise.weights import checkpoint
from vdenoise.weights.store import find_weights

SMALL = {"frames": 14, "size": (64, 96)}
WIDE = (64, 320)
"""So that crops differ. One small picture would be learned by heart."""


def streaked(folder, **how):
    """Noise that no bundled weights have met."""
    clean = scene(**SMALL | how)
    noisy = synthetic_noise.streaks(clean, 20 / 255, np.random.default_rng(0))
    return write_lossless(folder / "my noisy.mkv", noisy), pictures(write_lossless(folder / "clean.mkv", clean))


@pytest.mark.parametrize("name", MODELS)
def test_the_target_has_no_path_into_the_networks_input(name):
    model = find_weights(name, None).load()
    stack = analysed(FramePipeline(model, CPU), noisy_video(frames=9, size=(32, 32)).noisy, 0.08)
    poisoned, wrong_flow = list(stack), stack[1].measured.frame.to_previous * 9
    for index in (3, 4):
        measured = stack[index].measured
        frame = replace(measured.frame, to_previous=wrong_flow, from_previous=None)
        if index == 3:
            frame = replace(frame, pixels=replace(frame.pixels, packed=1 - frame.pixels.packed))
        poisoned[index] = replace(stack[index], measured=replace(measured, frame=frame))
    learner = Mf2f(model, CPU, "weights")
    first, second = (
        mf2f_examples(frames, model.spec, "dis", 2, np.random.default_rng(0)) for frames in (stack, poisoned)
    )
    assert not torch.equal(first[0].target, second[0].target)
    assert torch.equal(learner.denoise(model, first), learner.denoise(model, second))
    learner.step(first)
    assert not torch.equal(learner.denoise(model, first), learner.denoise(learner.start, first))


@pytest.mark.parametrize("axis", [0, 1])
def test_a_mirrored_example_still_lines_up(axis):
    model = find_weights(None, "fast").load()
    stack = analysed(FramePipeline(model, CPU), noisy_video(frames=9).noisy)
    (example,) = mf2f_examples(stack, model.spec, "dis", 1, np.random.default_rng(0))

    def gaps(example):
        frames, back = example.clip.frames, example.clip.to_previous
        to_target = (warp_frame(frames[2], example.flow, "yuv420") - example.target) * example.trusted
        return torch.cat([to_target, warp_frame(frames[0], back[0], "yuv420") - frames[1]])

    flip = Flip(horizontal=axis == 0, vertical=axis == 1)
    before, after = (torch.pixel_shuffle(gaps(e)[:, :4], 2) for e in (example, flipped(example, "yuv420", flip)))
    assert torch.allclose(before.flip(-1 - axis), after, atol=2e-3) and not torch.allclose(before, after, atol=2e-2)


def test_a_long_run_goes_on_learning_from_mirrored_crops(tmp_path, monkeypatch):
    monkeypatch.setattr("vdenoise.adapt.offline._MIRROR_EVERY", 4)
    engine, noisy = FramePipeline(find_weights(None, "fast").load(), CPU), pictures(streaked(tmp_path, size=WIDE)[0])
    outcome = adapt(engine.model, CPU, Plan(steps=20), frames=len(noisy), read=lambda run: analysed(engine, noisy))
    assert outcome.loss_after < 0.95 * outcome.loss_before


def test_the_bicubic_kernel_is_catmull_rom():
    impulse = torch.zeros(1, 1, 1, 8)
    impulse[..., 4] = 1
    flow = torch.tensor([0.5, 0]).view(1, 2, 1, 1).expand(1, 2, 1, 8)
    assert catmull_rom(impulse, flow).flatten()[2:6].tolist() == [-1 / 16, 9 / 16, 9 / 16, -1 / 16]


def test_masks_reject_collisions_and_mismatches_but_not_noise():
    flow = np.zeros((64, 64, 2), "f4")
    flow[:, :32, 0] = 4
    visible = masks.unoccluded(flow)
    assert not visible[10, 28:36].any() and visible[10, 8:24].all() and visible[10, 40:60].all()
    target, centre = np.random.default_rng(0).normal(0.5, 0.05, (2, 3, 64, 64)).astype("f4")
    centre[:, 20:30, 20:30] += 0.3
    aligned = masks.well_aligned(target, centre, flow * 0, (64, 64))
    assert not aligned[22:28, 22:28].any() and aligned[45:].mean() > 0.9
    assert masks.well_aligned(target, target, flow * 0, (64, 64)).all()


def test_texture_that_changes_is_not_calm_but_noise_that_grows_with_brightness_is():
    rng, still = np.random.default_rng(0), np.zeros((96, 192, 2), "f4")
    brightness = np.repeat([0.2, 0.8], 96)
    frames = (brightness + rng.normal(size=(2, 3, 96, 192)) * brightness * 0.05).astype("f4")
    frames[..., :32, :] += rng.normal(size=(2, 1, 32, 192)) * brightness * 0.06
    trusted = masks.calm(*frames, still, (96, 192))
    assert trusted[:20].mean() < 0.05 and trusted[56:, :72].mean() > 0.95 and trusted[56:, 120:].mean() > 0.95


@pytest.mark.parametrize(
    ("tune", "whole", "flat", "kept"),
    [("weights", 6, 2, False), ("weights", 6, 5, True), ("weights", 15, 0, True), ("sigma", 1, 0, True)],
)
def test_a_small_fall_counts_only_if_flat_places_share_it(tune, whole, flat, kept):
    before = np.full((16, 2), 100.0)
    assert Mf2f(find_weights(None, "fast").load(), CPU, tune).is_better(before, before - [whole, flat]) == kept


def test_finetune_writes_a_checkpoint_and_a_command_that_gains(cli, run, tmp_path):
    source, clean = streaked(tmp_path, size=WIDE)
    done = cli("finetune", "--mf2f", source, "--steps", 30, "--preset", "fast")
    command = shlex.split(done.out)
    assert command[-1] == str(tmp_path / "my noisy.mf2f.safetensors")
    run(*command[2:])
    run(source, tmp_path / "before.mkv", "--preset", "fast")
    assert (
        mean_psnr(pictures(tmp_path / "my noisy.clean.mkv"), clean)
        > mean_psnr(pictures(tmp_path / "before.mkv"), clean) + 1
    )
    assert "already exists" in cli("finetune", "--mf2f", source).err


def test_online_adapts_to_noise_that_begins_part_way(tmp_path):
    clean, rng = scene(frames=40, size=(48, 384)), np.random.default_rng(0)
    noisy = np.concatenate(
        [synthetic_noise.gaussian(clean[:16], 0.04, rng), synthetic_noise.streaks(clean[16:], 0.08, rng)]
    )
    plain, adapted = (
        list(vdenoise.denoise_frames(noisy, vdenoise.Options(preset="fast", mf2f=on))) for on in (False, True)
    )
    gains = [
        mean_psnr(rgb_pictures(adapted[part]), rgb_pictures(clean[part]))
        - mean_psnr(rgb_pictures(plain[part]), rgb_pictures(clean[part]))
        for part in (np.s_[:6], np.s_[28:])
    ]
    assert gains[0] > -0.1 and gains[1] > 1


@pytest.mark.parametrize(("first_fall", "is_used"), [(7, False), (30, True)])
def test_online_needs_more_evidence_to_switch_than_to_stay(monkeypatch, first_fall, is_used):
    """Over two stacks, a fall of 7 is four standard errors."""
    falls = chain([first_fall], repeat(7))

    def measure(self, model, examples):
        losses = np.full((16, 2), 100.0)
        return losses if model is self.start else losses - next(falls) + np.tile([[10], [-10]], (8, 1))

    monkeypatch.setattr(Mf2f, "measure", measure)
    monkeypatch.setattr(Mf2f, "step", lambda *_: None)
    model = find_weights(None, "fast").load()
    adapter = online.OnlineMf2f(model, CPU, "weights", "dis")
    noisy = synthetic_noise.gaussian(scene(frames=16, size=(48, 64)), 0.04, np.random.default_rng(0))
    list(adapter.run(analysed(FramePipeline(model, CPU), rgb_pictures(noisy))))
    assert adapter.is_adapted == is_used


@pytest.mark.usefixtures("few_crops")
def test_online_resumes_with_what_it_had_learned(tmp_path, monkeypatch):
    monkeypatch.setattr(online, "_FIRST_STEPS", 1)
    monkeypatch.setattr(online, "_STEPS", 0)
    source, output = streaked(tmp_path, frames=60, size=(32, 32))[0], tmp_path / "out.mkv"
    interrupt(source, output, 55, mf2f=True, preset="fast")
    learned = checkpoint.read_tensors(Store.beside(output).adapted_weights)[0]["body.tail.weight"]
    assert not torch.equal(learned, find_weights(None, "fast").load().body.tail.weight)
    met = []
    monkeypatch.setattr(Mf2f, "step", lambda self, *_: met.append(self.model.body.tail.weight.clone()))
    assert (
        vdenoise.denoise_file(
            source, output, vdenoise.Options(mf2f=True, preset="fast"), on_notice=print
        ).resumed_frames
        == 48
    )
    assert torch.equal(met[0], learned)


@pytest.mark.usefixtures("few_crops")
def test_weights_are_kept_when_nothing_better_is_found(cli, tmp_path):
    source = write_lossless(tmp_path / "in.mkv", scene(**SMALL))
    done = cli("finetune", "--mf2f", source, "--steps", 4, "--flow", "tvl1", "--json")
    assert (done.json["improved"], "starting weights" in done.err) == (False, True)
    start, kept = (
        find_weights(None, None).load().state_dict(),
        checkpoint.load(tmp_path / "in.mf2f.safetensors").state_dict(),
    )
    assert all(torch.equal(start[name], kept[name]) for name in start)


@pytest.mark.usefixtures("few_crops")
def test_ctrl_c_keeps_the_best_so_far(tmp_path):
    noisy, engine, steps = (
        pictures(streaked(tmp_path, size=WIDE)[0]),
        FramePipeline(find_weights(None, "fast").load(), CPU),
        iter(range(20)),
    )

    def stop(progress):
        if next(steps, None) is None:
            raise KeyboardInterrupt

    outcome = adapt(
        engine.model,
        CPU,
        Plan(steps=999),
        frames=14,
        read=lambda run: analysed(engine, noisy),
        on_progress=stop,
    )
    assert (outcome.interrupted, outcome.improved, outcome.steps) == (True, True, 21)


@pytest.mark.parametrize("tune", ["sigma", "levels"])
def test_a_tuned_sigma_moves_to_the_truth_and_is_used(cli, run, tmp_path, tune):
    source = write_lossless(
        tmp_path / "in.mkv", synthetic_noise.gaussian(scene(**SMALL) * 0.5 + 0.25, 24 / 255, np.random.default_rng(0))
    )
    tuned = cli(
        "finetune", "--mf2f", source, "--tune", tune, "--sigma", 9, "--steps", 50, "--preset", "fast", "--json"
    ).json
    assert np.median([level for level in tuned["sigma"] if level > 10]) == pytest.approx(24, rel=0.15)
    run(source, tmp_path / "tuned.mkv", "--weights", tuned["output"])
    run(source, tmp_path / "measured.mkv", "--preset", "fast")
    assert 36 < mean_psnr(pictures(tmp_path / "tuned.mkv"), pictures(tmp_path / "measured.mkv")) < 100


def test_a_map_follows_noise_that_rises_across_the_frame(cli, tmp_path):
    clean = scene(frames=14, size=(64, 192))
    noise = np.random.default_rng(0).normal(size=clean.shape) * np.linspace(0.02, 0.16, 192)[:, None]
    source = write_lossless(tmp_path / "in.mkv", clean + noise)
    cli(
        "finetune",
        "--mf2f",
        source,
        "--tune",
        "map",
        "--steps",
        40,
        "--preset",
        "fast",
        "--save-map",
        tmp_path / "map.png",
    )
    assert np.corrcoef(cv2.imread(str(tmp_path / "map.png"), 0).mean(axis=0), np.arange(192))[0, 1] > 0.9


@pytest.mark.usefixtures("few_crops")
def test_frozen_noise_is_warned_of(cli, tmp_path):
    still = synthetic_noise.gaussian(scene(frames=1), 0.05, np.random.default_rng(0))
    source = write_lossless(
        tmp_path / "in.mkv", synthetic_noise.gaussian(np.repeat(still, 10, axis=0), 0.01, np.random.default_rng(1))
    )
    assert "frozen" in cli("finetune", "--mf2f", source, "--steps", 1, "--preset", "fast").err


def test_too_few_frames_or_only_repeats_is_an_error_that_says_how_many(cli, tmp_path):
    short = write_lossless(tmp_path / "short.mkv", scene())
    ffmpeg("-i", short, "-vf", "fps=50", "-c:v", "ffv1", doubled := tmp_path / "doubled.mkv")
    assert "at least 10 frames" in cli("finetune", "--mf2f", short).err
    assert "10 different frames" in cli("finetune", "--mf2f", doubled).err
    assert not list(tmp_path.glob("*.safetensors"))


def test_a_clip_with_nothing_to_learn_is_given_up_early_with_a_reason(cli, tmp_path):
    noisy = synthetic_noise.gaussian(scene(frames=14, size=WIDE), 0.04, np.random.default_rng(0))
    done = cli("finetune", "--mf2f", write_lossless(tmp_path / "in.mkv", noisy), "--preset", "fast", "--json")
    assert not done.json["improved"] and done.json["steps"] <= 10 and done.json["reason"] in done.err
