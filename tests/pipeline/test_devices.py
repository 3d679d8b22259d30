"""GPUs and other systems, as far as a Linux CPU can imitate them."""

import os
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from torch.nn import functional

from tests.support.accelerator import OnAccelerator, accelerator
from tests.support.clips import make_video, noisy_video, scene, write_lossless
from tests.support.models import CPU, engine
from tests.support.reading import mean_psnr, pictures
from vdenoise import doctor
from vdenoise.backends import nvidia
from vdenoise.backends.device import Device
from vdenoise.data.degradations import degradation
from vdenoise.errors import is_out_of_memory
from vdenoise.models.swift.network import Swift
from vdenoise.models.table import MODELS
from vdenoise.pipeline.finish import Finishing
from vdenoise.pipeline.stream import FramePipeline
from vdenoise.tensors import warp
from vdenoise.tensors.sampling import sample_by_indexing
from vdenoise.weights import checkpoint
from vdenoise.weights.download import sha256_of
from vdenoise.weights.manifest import detectors
from vdenoise.weights.store import find_weights

RELEASED = sorted(Path(__file__).parents[1].glob("released/*/*.safetensors"))
BUNDLED = [entry.bundled_path for entry in doctor.bundled_weights()]
FILES = list({sha256_of(path): path for path in BUNDLED + RELEASED}.values())


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_all_weights_agree_in_every_precision_for_several_frames_on_a_gpu(path, monkeypatch):
    kind = "raw" if checkpoint.load(path).spec.space == "bayer" else "camera"
    pair, notices = degradation(kind)(scene(frames=3, size=(32, 32)), np.random.default_rng(0)), []

    def denoised(device):
        runner = FramePipeline(checkpoint.load(path), device, notify=notices.append)
        return list(runner.denoise_pictures(pair.noisy, sigma=pair.sigma))

    monkeypatch.setenv("VDENOISE_BACKEND", "torch")
    expected, results = denoised(CPU), {}
    for precision, least in (("float32", 65), ("float16", 50), ("bfloat16", 42)):
        with monkeypatch.context() as patch:
            results[precision] = denoised(accelerator(patch, "cuda", precision))
        assert mean_psnr(results[precision], expected) > least, precision
    assert not np.array_equal(results["float16"][-1].planes[0], results["float32"][-1].planes[0])
    assert not notices


def overflowing_from(frame):
    """Weights whose results overflow in float16, once `frame` calls are done."""
    model, calls = find_weights(None, "fast").load(), []

    def overflow(_, inputs, output):
        calls.append(1)
        return output * 2.0**20 / 2.0**20 if len(calls) > frame else output

    model.body.head.register_forward_hook(overflow)
    return model


@pytest.mark.parametrize("backend", ["native", "torch"])
@pytest.mark.parametrize("frame", [0, 2, 4])
def test_an_overflow_in_float16_is_redone_in_float32_with_a_notice(frame, backend, monkeypatch):
    monkeypatch.setenv("VDENOISE_BACKEND", backend)
    noisy, notices = noisy_video(frames=5, size=(32, 32)).noisy, []
    runner = FramePipeline(overflowing_from(frame), Device.choose("cpu", "float16"), notify=notices.append)
    assert mean_psnr(runner.denoise_pictures(noisy), engine(None, "fast").denoise_pictures(noisy)) > 60
    assert (len(notices), "float32" in notices[0], runner.precision) == (1, True, "float32")


def test_a_result_that_is_not_finite_never_reaches_a_file(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("vdenoise.nn.view.FrameView.changed", lambda view, change: change.float() * np.nan)
    done = cli("run", make_video(tmp_path / "in.mp4"), tmp_path / "out.mp4", "--precision", "float32")
    assert (done.status, "not finite" in done.err, (tmp_path / "out.mp4").exists()) == (1, True, False)


def test_input_that_is_not_finite_is_named(cli, tmp_path):
    stack = np.ones((3, 32, 32), "f4")
    stack[1, 5, 7] = np.nan
    tifffile.imwrite(tmp_path / "in.tif", stack, photometric="minisblack")
    done = cli("run", tmp_path / "in.tif", tmp_path / "out.tif", "--preset", "fast")
    assert (done.status, "frame 1 holds samples that are not finite" in done.err) == (1, True)


def test_ncfl_in_float16_gives_its_float32_video(run, tmp_path):
    source = make_video(tmp_path / "in.mkv", "-pix_fmt", "yuv420p", size="32x32", frames=3)
    for precision in ("float16", "float32"):
        run(source, tmp_path / f"{precision}.mkv", "--model", "ncfl", "--precision", precision, "--codec", "ffv1")
    assert mean_psnr(pictures(tmp_path / "float16.mkv"), pictures(tmp_path / "float32.mkv")) > 50


@pytest.mark.parametrize("name", MODELS)
def test_an_old_mps_is_driven_from_one_thread_and_needs_no_border_or_bicubic_sampling(name, monkeypatch):
    monkeypatch.setenv("VDENOISE_BACKEND", "torch")
    noisy = noisy_video(frames=3, size=(32, 48)).noisy
    expected = list(engine(name, None).denoise_pictures(noisy))

    def lacks(function, arguments):
        return function == "grid_sample"

    warp._mps_can_sample.cache_clear()
    monkeypatch.setattr(OnAccelerator, "lacks", lacks)
    results = list(engine(name, None, device=accelerator(monkeypatch, "mps")).denoise_pictures(noisy))
    assert mean_psnr(results, expected) > 60
    assert OnAccelerator.threads == {threading.get_ident()}


@pytest.mark.parametrize("padding", ["border", "zeros"])
@pytest.mark.parametrize("mode", ["nearest", "bilinear", "bicubic"])
def test_sampling_by_indexing_is_torchs_own(mode, padding):
    image, (x, y) = torch.rand(2, 3, 7, 9), torch.rand(2, 2, 5, 6) * 14 - 3
    grid = torch.stack([(2 * x + 1) / 9 - 1, (2 * y + 1) / 7 - 1], dim=-1)
    expected = functional.grid_sample(image, grid, mode, padding, align_corners=False)
    assert torch.allclose(sample_by_indexing(image, x, y, mode, padding=padding), expected, atol=1e-5)


def test_windows_words_for_running_out_of_memory_are_known():
    assert is_out_of_memory(RuntimeError("DefaultCPUAllocator: not enough memory: you tried to allocate 9 bytes."))
    assert not is_out_of_memory(RuntimeError("an illegal memory access was encountered"))


def test_a_timing_waits_for_its_own_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "synchronize", (waited := []).append)
    Device(torch.device("cuda:1")).synchronise()
    assert waited == [torch.device("cuda:1")]


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="only Linux lists what is mapped")
def test_a_file_that_was_read_is_not_left_mapped_so_windows_can_replace_it(tmp_path):
    checkpoint.write_tensors(path := tmp_path / "state.safetensors", {"x": torch.ones(100_000)}, {})
    tensors, _ = checkpoint.read_tensors(path)
    assert str(path) not in Path("/proc/self/maps").read_text() and tensors["x"].sum() == 100_000


@pytest.fixture
def nvidia_card(tmp_path, monkeypatch):
    """A driver that lists a card, beside a torch that finds none."""
    if os.name == "nt":
        (tmp_path / "nvidia-smi.bat").write_text("@echo GPU 0: NVIDIA GeForce\n")
    else:
        (program := tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'GPU 0: NVIDIA GeForce'\n")
        program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)


@pytest.fixture
def two_models(monkeypatch):
    some = [
        entry
        for entry in doctor.bundled_weights()
        if (entry.model, entry.name) in {("swift", "fast"), ("ncfl", "compact")}
    ]
    monkeypatch.setattr(doctor, "bundled_weights", lambda: some)


@pytest.mark.usefixtures("nvidia_card", "two_models")
@pytest.mark.parametrize(
    ("cuda", "remedy"), [(None, "Install a CUDA build"), ("13.0", "its driver is missing, or too old")]
)
def test_run_and_doctor_say_when_torch_cannot_use_an_nvidia_card(cli, tmp_path, monkeypatch, cuda, remedy):
    monkeypatch.setattr(torch.version, "cuda", cuda)
    command = ("run", write_lossless(tmp_path / "in.mkv", scene(frames=1)), tmp_path / "out.mkv", "-y", "-q")
    assert remedy in cli(*command).err and remedy in cli(*command, "--device", "cuda").err
    assert "NVIDIA" not in cli(*command, "--device", "cpu").err
    assert remedy in cli("doctor", "--json").json["advice"][0]


@pytest.mark.parametrize(
    ("capability", "driver", "build"),
    [("12.0", "572.1", "cu130"), ("6.1", "581.2", "cu126"), ("8.9", "566.3", "cu126"), ("8.9", "581.2", "cu130")],
)
def test_the_command_for_a_better_torch_suits_the_card_and_its_driver(monkeypatch, capability, driver, build):
    monkeypatch.setattr(nvidia, "_asked", lambda *question: f"{capability}, {driver}")
    assert ("Update the NVIDIA driver" in nvidia.how_to_install()) == (capability == "12.0")
    assert nvidia.how_to_install().endswith(
        f"--force-reinstall torch --index-url https://download.pytorch.org/whl/{build}"
    )


def test_doctor_checks_every_bundled_model_and_really_opens_encoders(cli):
    report = cli("doctor", "--json").json
    assert report["ok"] and report["device"] in report["devices"] and report["versions"]["torch"] == torch.__version__
    assert len(report["models"]) == len(list(BUNDLED[0].parent.iterdir())) - len(detectors())
    assert report["encoders"]["libx264"] and not all(report["encoders"].values())


@pytest.mark.usefixtures("two_models")
def test_doctor_fails_on_a_wrong_result_and_says_what_to_do(cli, monkeypatch):
    step = Swift.step

    def wrong_in_bfloat16(self, *arguments):
        state = step(self, *arguments)
        return replace(state, result=state.result + 0.05 * torch.is_autocast_enabled("cpu"))

    monkeypatch.setattr(Swift, "step", wrong_in_bfloat16)
    done = cli("doctor", "--device", "cpu", "--precision", "bfloat16")
    assert (done.status, done.out.count("WRONG")) == (1, 1)
    assert "swift/fast" in done.err and "--precision float32" in done.err


def test_a_gpu_that_runs_out_of_memory_outside_the_network_hands_over_to_the_cpu(cli, tmp_path, monkeypatch):
    gpu, choose, push = accelerator(monkeypatch, "cuda"), Device.choose, Finishing.push

    def finish(self, frame):
        if self.backend.device == gpu:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return push(self, frame)

    monkeypatch.setattr(Device, "choose", lambda name, *rest, **more: choose(name) if name == "cpu" else gpu)
    monkeypatch.setattr(Device, "release", lambda self: None)
    monkeypatch.setattr(Finishing, "push", finish)
    command = ("run", make_video(tmp_path / "in.mp4", frames=2), tmp_path / "out.mp4", "--preset", "fast")
    assert "Pass --device cpu" in cli(*command, "--device", "cuda").err
    assert cli(*command, "--json").json["device"] == "cpu"
