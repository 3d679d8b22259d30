import csv
import socket
import subprocess
import sys
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import torch

from tests.support.clips import save_frames, scene, write_crvd, write_lossless
from tests.support.models import CPU
from vdenoise.backends.device import Device
from vdenoise.data.footage import Footage
from vdenoise.data.generated_images import dead_leaves
from vdenoise.data.pairs import as_rgb
from vdenoise.models.swift.config import CONFIGS
from vdenoise.models.swift.network import Swift
from vdenoise.nn.flips import Flip
from vdenoise.tensors.warp import warp_frame
from vdenoise.training.crops import cut
from vdenoise.training.denoising import Denoising
from vdenoise.training.pool import Pool
from vdenoise.training.ranks import Ranks
from vdenoise.training.recipe import Phase, read_recipe, shipped_recipes
from vdenoise.training.samples import Sample
from vdenoise.training.setup import default_workers, train
from vdenoise.training.start import starting_model
from vdenoise.training.trainer import Paths
from vdenoise.weights import checkpoint

TINY = """\
# Tiny, for the tests
model = "swift"
config = "fast"
noise = "gaussian:25"
steps = 12
learning_rate = 5e-3
pool = 4
refresh = 0.25
clip_size = 48
clip_frames = 3
validation_clips = 2
validate_every = 4
phases = [{ batch = 2, frames = 2, crop = 32 }]
"""


@pytest.fixture
def photos(tmp_path):
    return save_frames(tmp_path / "photos", [dead_leaves(np.random.default_rng(seed), 64) for seed in range(3)])


@pytest.fixture
def recipe(tmp_path):
    (path := tmp_path / "tiny.toml").write_text(TINY)
    return path


@pytest.fixture
def train_command(cli, recipe, tmp_path):
    return lambda data, *options: cli(
        "train", "--recipe", recipe, "--data", data, "-o", tmp_path / "w.safetensors", "--json", *options
    )


def log(folder):
    with (folder / "w.train" / "log.csv").open() as file:
        return list(csv.DictReader(file))


def test_training_improves_logs_and_names_an_unreadable_picture(train_command, photos, tmp_path):
    (photos / "broken.jpg").write_bytes(b"no picture")
    done = train_command(photos, "--steps", 60, "--set", "validate_every=20", "--set", "pool=12")
    assert (done.json["step"], "broken.jpg" in done.err) == (60, True)
    scores = [float(row["validation_psnr"]) for row in log(tmp_path)]
    assert len(scores) == 3 and scores[-1] > scores[0] + 0.1
    assert checkpoint.load(tmp_path / "w.safetensors").config == CONFIGS["fast"]


def test_a_resumed_run_ends_exactly_as_an_uninterrupted_one(photos, recipe, tmp_path):
    def stop(progress, loss):
        if progress == 0.5:
            raise KeyboardInterrupt

    chosen, ranks = read_recipe(str(recipe)), Ranks(Device.choose("cpu", "float32"))
    whole, parts = Paths(tmp_path / "whole.safetensors"), Paths(tmp_path / "parts.safetensors")
    train(chosen, photos, whole, ranks)
    with pytest.raises(KeyboardInterrupt):
        train(chosen, photos, parts, ranks, on_step=stop)
    with pytest.raises(Exception, match="another 'seed'"):
        train(replace(chosen, seed=1), photos, parts, ranks)
    train(chosen, photos, parts, ranks)
    first, second = (checkpoint.read_tensors(paths.state)[0] for paths in (whole, parts))
    assert first.keys() == second.keys() and all(torch.equal(first[key], second[key]) for key in first)


def test_spawned_workers_prepare_the_same_clips(train_command, photos):
    alone = train_command(photos, "--steps", 2, "--noise", "camera").json
    assert train_command(photos, "--steps", 2, "--noise", "camera", "--workers", 1, "-y").json[
        "best_psnr"
    ] == pytest.approx(alone["best_psnr"], abs=1e-3)


def test_a_late_worker_leaves_no_clips_behind(photos, recipe, tmp_path):
    chosen = replace(read_recipe(str(recipe)), refresh=1.0)
    pool = Pool(Footage(photos, chosen.noise), chosen, starting_model(chosen).spec, tmp_path / "pool")
    for draw in range(0, 12, 2):
        # The worker for the later draw is done first.
        for number in (draw + 1, draw):
            assert len(pool.samples(pool.numbers(number, 2, np.random.default_rng(number)))) == 2
        pool.discard_before(draw + 1)
        pool.discard_before(draw + 2)
    assert all(int(path.name[1:].split(".")[0]) >= 12 for path in pool.folder.glob("t*"))
    train(chosen, photos, Paths(tmp_path / "w.safetensors", tmp_path / "other"), Ranks(Device.choose("cpu")))
    assert min(int(path.name[1:].split(".")[0]) for path in tmp_path.glob("other/*/t*")) >= 11


@pytest.mark.parametrize(("device", "has_workers"), [("cpu", False), ("meta", True)])
def test_clips_are_prepared_by_workers_for_any_device_but_the_cpu(device, has_workers):
    assert bool(default_workers(Device.named(device))) == has_workers


def scaled(loss, factor):
    return loss._replace(value=loss.value * factor)


def test_an_overflow_in_float16_is_trained_through_in_float32(train_command, photos, monkeypatch):
    loss = Swift.loss

    def overflowing(self, batch):
        return scaled(loss(self, batch), np.inf if batch.progress > 0.3 and torch.is_autocast_enabled("cpu") else 1)

    monkeypatch.setattr(Swift, "loss", overflowing)
    done = train_command(photos, "--precision", "float16", "--steps", 3)
    assert (done.json["step"], done.err.count("step 2 overflowed in float16")) == (3, 1)


def test_a_loss_that_turns_nan_stops_the_run_and_keeps_the_last_good_weights(
    train_command, photos, tmp_path, monkeypatch
):
    loss = Swift.loss
    monkeypatch.setattr(
        Swift, "loss", lambda self, batch: scaled(loss(self, batch), np.nan if batch.progress > 0.45 else 1)
    )
    done = train_command(photos)
    assert (done.status, "NaN at step 7" in done.err) == (1, True)
    assert checkpoint.read_tensors(tmp_path / "w.safetensors")[1]["notes"]["step"] == 4


@pytest.mark.parametrize("kind", ["video", "frames", "paired", "crvd"])
def test_every_kind_of_footage_trains(train_command, tmp_path, kind):
    (data := tmp_path / "data").mkdir()
    if kind == "video":
        write_lossless(data / "clip.mkv", scene())
    elif kind == "frames":
        save_frames(data / "clip", scene())
    elif kind == "paired":
        save_frames(data / "GT" / "clip", scene())
        save_frames(data / "hazy" / "clip", scene() * 0.5 + 0.4)
    else:
        write_crvd(data, 1)
    footage = Footage(data, "mix")
    assert (len(footage.pairs), footage.photos) == (1, [])
    assert train_command(data, "--steps", 2, *["--config", "raw"] * (kind == "crvd")).json["step"] == 2
    assert ("drift-limit" in checkpoint.load(tmp_path / "w.safetensors").processing.finishing) == (
        kind not in ("paired", "crvd")
    )


def test_weights_that_learned_weather_may_change_brightness(train_command, photos, tmp_path):
    train_command(photos, "--steps", 1, "--noise", "haze")
    assert checkpoint.load(tmp_path / "w.safetensors").processing.finishing == ()


def test_mismatched_pairs_and_empty_folders_are_named(train_command, tmp_path):
    (data := tmp_path / "data").mkdir()
    assert "data holds no images" in train_command(data).err
    save_frames(data / "clean" / "a", scene())
    save_frames(data / "degraded" / "a", scene()[:4])
    assert "a has 6 frames" in train_command(data).err
    save_frames(data / "clean" / "b", scene())
    assert "b has no match" in train_command(data).err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_recipe_saved_by_notepad_reads_like_any_other(recipe, tmp_path, encoding):
    (saved := tmp_path / "notepad.toml").write_bytes(TINY.replace("\n", "\r\n").encode(encoding))
    assert read_recipe(str(saved)) == read_recipe(str(recipe))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("stepz = 3", "'stepz'"),
        ("phases = [{ bach = 1 }]", "'bach'"),
        ('steps = "many"', "whole number"),
        ("steps = = 1", "line 1"),
        ("format_version = 9", "newer"),
        ("[options]\nwidht = 3", "'widht'"),
    ],
)
def test_a_bad_recipe_is_an_error_that_names_the_fault(train_command, photos, recipe, text, cause):
    recipe.write_text(text)
    done = train_command(photos)
    assert done.status != 0 and cause in done.err


@pytest.mark.parametrize("name", [name for name in shipped_recipes() if name != "dust-detector"])
def test_every_shipped_recipe_fits_its_model(name):
    recipe = read_recipe(name)
    spec = starting_model(recipe).spec
    assert name.startswith(recipe.model)
    assert all(phase.crop % (spec.multiple * (1 if spec.space == "rgb" else 2)) == 0 for phase in recipe.phases)


def half_floats(shape):
    return torch.empty(shape, dtype=torch.float16)


@pytest.mark.parametrize("seed", range(6))
def test_flows_still_align_frames_after_cropping_and_turning(seed, photos, recipe, tmp_path):
    clip, rng = scene(frames=3, pan=6), np.random.default_rng(seed)
    sample = Sample.prepare(as_rgb(clip, clip, sigma=0.1), "yuv420", "fine")
    chosen = read_recipe(str(recipe))
    model = starting_model(chosen)
    task = Denoising(model, chosen, Pool(Footage(photos, chosen.noise), chosen, model.spec, tmp_path), Ranks(CPU))
    flip = Flip(*rng.integers(2, size=3).astype(bool).tolist())
    (window,) = task.batches(task._cut([sample], [[2, 1, 0, 1, 2]], [range(5)], 64, flip, rng), 0)
    batch = task.with_noise_maps(task.networks, window)[0].clip
    for t, other in [*pairwise(range(5)), *pairwise(range(4, -1, -1))]:
        error = (warp_frame(batch.frames[other], batch.flow(t, other), "yuv420") - batch.frames[t]).abs()
        assert error.median() < 0.005


def test_a_crop_stays_within_one_of_several_scenes():
    frames = np.broadcast_to(np.repeat([0, 1, 2], 16), (4, 6, 16, 48))
    flow = np.full((3, 4, 16, 48), 5.0)
    sample = Sample(frames, frames, flow, flow, np.zeros(0), frames[:0])
    crops = cut([sample] * 30, [[0, 1, 2, 3]] * 30, 8, np.random.default_rng(0), half_floats)
    assert {tuple(np.unique(crop)) for crop in crops.noisy.unbind(1)} == {(0,), (1,), (2,)}


def test_steps_through_one_clip_carry_the_state_and_score_each_frame_once(photos, recipe, tmp_path, monkeypatch):
    seen, loss = [], Swift.loss

    def watched(self, batch):
        seen.append(([batch.clip.start + t for t in batch.span], batch.state is not None))
        return loss(self, batch)

    monkeypatch.setattr(Swift, "loss", watched)
    chosen = replace(read_recipe(str(recipe)), clip_frames=6, phases=(Phase(batch=1, frames=2, crop=32, steps=3),))
    assert train(chosen, photos, Paths(tmp_path / "w.safetensors"), Ranks(CPU)).step == len(seen) == 12
    first = seen.index(([0, 1], False))
    assert seen[first + 1 : first + 3] == [([2, 3], True), ([4, 5], True)]


WORKER = """
import os, sys, torch
from pathlib import Path
from vdenoise.cli.app import invoke
from vdenoise.training.trainer import Trainer
run = Trainer.run
def run_and_keep(self, on_step):
    position = run(self, on_step)
    batch = self.task.draw(0, self.recipe.phases[0]).crops.noisy[0]
    torch.save((dict(self.task.model.named_parameters()), batch), f"rank{self.ranks.rank}.pt")
    return position
Trainer.run = run_and_keep
sys.exit(invoke(sys.argv[1:]))
"""


def test_two_ranks_under_torchrun_end_with_equal_weights(photos, recipe, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    (tmp_path / "worker.py").write_text(WORKER)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    subprocess.run(
        [*torchrun, "worker.py", "train", "--recipe", recipe, "--data", photos, "--steps=4", "--device=cpu"],
        cwd=tmp_path,
        check=True,
        timeout=240,
    )
    (first, seen), (second, other) = (torch.load(tmp_path / f"rank{rank}.pt") for rank in (0, 1))
    start = starting_model(read_recipe(str(recipe))).state_dict()
    assert not torch.equal(seen, other)
    assert all(torch.equal(first[key], second[key]) and not torch.equal(first[key], start[key]) for key in first)
    assert (tmp_path / "swift.safetensors").exists()
