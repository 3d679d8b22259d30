"""The back end of every GPU, on the CPU and on a stand-in device."""

from contextlib import contextmanager
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
import torch

from tests.support.clips import make_video, noisy_video, rgb_pictures, scene
from tests.support.models import engine
from tests.support.reading import mean_psnr, pictures
from vdenoise.backends import device as devices
from vdenoise.backends.device import Device
from vdenoise.backends.native.operations import NativeOperations
from vdenoise.bench.stand_in import host_costs
from vdenoise.errors import VdenoiseError
from vdenoise.media.frames import Frame
from vdenoise.media.samples import Levels, Samples
from vdenoise.models.table import MODELS
from vdenoise.motion.flow import dis_flow, guide
from vdenoise.motion.tensor_flow import inverted_flow, tensor_flow
from vdenoise.native import library
from vdenoise.tensors.operations import PLAIN
from vdenoise.weights.store import find_weights


def flow_for(x):
    return torch.randint(-96, 96, (1, 2, *x.shape[2:]), generator=torch.Generator().manual_seed(0)) / 32 + 1 / 32


OPERATIONS = {
    "box": lambda ops, x: ops.box(x, 7),
    "small box": lambda ops, x: ops.box(x, 3),
    "even box": lambda ops, x: ops.box(x, 8, anchor=3),
    "blur": lambda ops, x: ops.blur(x),
    "gaussian": lambda ops, x: ops.gaussian(x, 1.25),
    "small gaussian": lambda ops, x: ops.gaussian(x, 0.6, radius=1),
    "shrink": lambda ops, x: ops.shrink(x, [(side + 2) // 3 for side in x.shape[2:]]),
    "resample": lambda ops, x: ops.resample(x, [2 * x.shape[2], (x.shape[3] + 1) // 2]),
    "up and down": lambda ops, x: ops.downsample(ops.upsample(x)),
    "unshuffle": lambda ops, x: ops.unshuffle(x[:, :1]),
    "shuffle": lambda ops, x: ops.shuffle(x[:, :4]),
    "warp": lambda ops, x: ops.warp(x, flow_for(x)),
    "nearest warp": lambda ops, x: ops.warp_nearest(x, flow_for(x) + 1 / 64),
    "warp of a frame": lambda ops, x: ops.warp_frame(x, flow_for(x), "yuv420"),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_native_operation_gives_what_its_definition_does(name):
    for size in [(1, 1), (3, 50), (36, 48), (201, 210)]:
        x = torch.rand(1, 6, *size)
        assert torch.allclose(OPERATIONS[name](PLAIN, x), OPERATIONS[name](NativeOperations(), x), atol=1e-4), size


@pytest.mark.parametrize("quality", ["layered", "quick", "steady", "fine"])
@pytest.mark.parametrize("shift", [(0, 0), (3, -1), (-13, 9)])
def test_the_tensor_flow_finds_a_shift_under_noise_as_well_as_dis_does(shift, quality):
    rng = np.random.default_rng(0)
    wall = 0.5 + sum(cv2.GaussianBlur(rng.normal(0, 0.15 * blur, (200, 260)), (0, 0), blur) for blur in (1.5, 5))
    first, second = (
        guide(np.roll(wall, by, (1, 0))[30:-30, 30:-30] + rng.normal(0, 0.02, (140, 200))) for by in ((0, 0), shift)
    )
    flow = tensor_flow(*(torch.from_numpy(image).float()[None, None] for image in (first, second)), quality)
    found = [flow, -inverted_flow(flow)]

    def error(flow):
        return np.abs(flow[20:-20, 20:-20] - shift).mean()

    assert (
        max(error(each[0].permute(1, 2, 0).numpy()) for each in found) < error(dis_flow(first, second, quality)) + 0.03
    )


@contextmanager
def without_opencv_or_kernels(monkeypatch):
    def refuse(*arguments, **options):
        raise AssertionError("a frame left torch")

    with monkeypatch.context() as patch:
        for name in dir(cv2):
            if type(getattr(cv2, name)) is type(cv2.resize):
                patch.setattr(cv2, name, refuse)
        patch.setattr(cv2, "DISOpticalFlow", None)
        patch.setattr(library, "_to_c", refuse)
        yield


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", ["yuv", "rgb"])
def test_no_frame_passes_through_opencv_and_the_result_is_as_good_as_the_native_one(name, kind, monkeypatch):
    pair, strength = noisy_video(frames=5, pan=0 if kind == "rgb" else 2), 1.2
    noisy, clean = pair.noisy, pair.clean
    if kind == "rgb":
        clip = scene(frames=5, pan=0)
        noisy, clean = rgb_pictures(clip + np.random.default_rng(0).normal(0, 0.05, clip.shape)), rgb_pictures(clip)
    native = list(engine(name, None, strength=strength).denoise_pictures(noisy))
    monkeypatch.setenv("VDENOISE_BACKEND", "torch")
    pipeline = engine(name, None, strength=strength)
    with without_opencv_or_kernels(monkeypatch):
        results = list(pipeline.denoise_pictures(noisy))
    assert mean_psnr(results, clean) > mean_psnr(native, clean) - 0.1


@pytest.mark.parametrize("form", ["yuv420p", "yuv420p10le", "yuv444p16le -vf setfield=tff -flags +ildct", "gbrp16le"])
def test_files_come_out_alike_on_both_back_ends(run, tmp_path, form, monkeypatch):
    source = make_video(tmp_path / "in.mkv", "-c:v", "ffv1", "-pix_fmt", *form.split(), frames=3)
    for backend in ("native", "torch"):
        monkeypatch.setenv("VDENOISE_BACKEND", backend)
        run(source, tmp_path / f"{backend}.mkv", "--preset", "fast", "--precision", "float32")
    before, native, by_torch = (pictures(tmp_path / f"{name}.mkv") for name in ("in", "native", "torch"))
    assert mean_psnr(by_torch, native) > mean_psnr(before, native) + 16


def test_a_frame_of_1080p_costs_one_wait_one_transfer_each_way_and_900_operations_at_most():
    planes = (np.zeros((1080, 1920), "u1"), *np.zeros((2, 540, 960), "u1"))
    frame = Frame(0, 1, Samples(planes, (Levels(16, 219, 255), *[Levels(128, 224, 255)] * 2), "yuv"))
    costs = host_costs(find_weights(None, None).load(), [frame])
    assert (costs["waits"], costs["uploads"], costs["downloads"]) == (1, 1, 1)
    assert 300 < costs["operations"] <= 900 and costs["traffic_bytes"] > 10**9


@pytest.fixture
def cards(monkeypatch):
    """Makes torch count one card of each kind given, and each fail its test run as `faults` says."""

    def install(*kinds, faults=lambda device: None, name="GeForce RTX", capability=(8, 6)):
        monkeypatch.setattr(devices, "_count", lambda kind: int(kind in kinds))
        monkeypatch.setattr(devices, "_fault", faults)
        monkeypatch.setattr(devices, "_cpu_has_bfloat16", lambda: False)
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
        for module in (torch.cuda, torch.xpu):
            monkeypatch.setattr(module, "get_device_name", lambda _: name)

    return install


@pytest.mark.parametrize(
    ("kinds", "card", "expected"),
    [
        (("cuda", "xpu", "mps"), {}, "cuda float16"),
        (("cuda",), {"name": "GeForce GTX 1660"}, "cuda float32"),
        (("cuda",), {"capability": (6, 1)}, "cuda float32"),
        (("xpu", "mps"), {}, "xpu float16"),
        (("mps",), {}, "mps float32"),
        ((), {}, "cpu float32"),
    ],
)
def test_the_best_device_and_precision_are_chosen(cards, kinds, card, expected):
    cards(*kinds, **card)
    assert f"{Device.choose()} {Device.choose().precision}" == expected


def test_a_cpu_with_instructions_for_bfloat16_uses_them(monkeypatch):
    monkeypatch.setattr(devices, "_cpu_has_bfloat16", lambda: True)
    assert Device.choose("cpu").precision == "bfloat16"


def test_intel_and_amd_cards_are_listed(cards, monkeypatch):
    cards("cuda", "xpu", name="Card")
    monkeypatch.setattr(torch.version, "hip", "7.1")
    names = devices.device_names()
    assert (names["cuda:0"], names["xpu:0"]) == ("Card (ROCm 7.1)", "Card")


def test_a_card_that_torch_counts_and_cannot_drive_is_passed_over_with_the_cause(cli, tmp_path, monkeypatch):
    def upload(self, host):
        raise torch.AcceleratorError("CUDA error: no kernel image is available for execution on the device\nSearch for")

    monkeypatch.setattr(devices, "_count", lambda kind: int(kind == "cuda"))
    monkeypatch.setattr(devices, "_fault", devices._fault.__wrapped__)
    monkeypatch.setattr(devices, "_fastest_floats", lambda where: "float32")
    monkeypatch.setattr(Device, "current", lambda self: torch.no_grad())
    monkeypatch.setattr(Device, "host_tensor", lambda self, length, dtype: torch.empty(length, dtype=dtype))
    monkeypatch.setattr(Device, "upload", upload)
    command = ("run", make_video(tmp_path / "in.mp4", frames=2), tmp_path / "out.mp4", "-y", "--preset", "fast")
    done = cli(*command, "--json")
    assert done.json["device"] == "cpu" and "no kernel image" in done.err
    done = cli(*command, "--device", "cuda")
    assert done.status == 1 and "no kernel image" in done.err


@pytest.mark.parametrize(
    ("error", "fault"), [(0.0, None), (0.5, "its results are wrong"), (np.nan, "its results are wrong")]
)
def test_the_test_run_tells_right_results_from_wrong_ones(error, fault, monkeypatch):
    monkeypatch.setattr(Device, "upload", lambda self, host: host)
    monkeypatch.setattr(Device, "download", lambda self, tensor: (tensor + error).numpy)
    assert devices._fault.__wrapped__(Device(torch.device("mps"))) == fault


def test_a_card_that_fails_in_float16_alone_is_used_in_float32(cards):
    cards("cuda", faults=lambda device: "its results are wrong" if device.precision == "float16" else None)
    device = Device.choose(notify=(notices := []).append)
    assert (str(device), device.precision, "float16" in notices[0]) == ("cuda", "float32", True)
    with pytest.raises(VdenoiseError, match="results are wrong"):
        Device.choose("cuda", "float16")


def test_a_copy_runs_on_its_own_stream_in_order_with_the_work(monkeypatch):
    events = []

    def stream(name):
        return SimpleNamespace(
            name=name,
            wait_stream=lambda other: events.append(f"{name} waits for {other.name}"),
            record_event=lambda: SimpleNamespace(synchronize=lambda: events.append(f"the host waits for {name}")),
        )

    @contextmanager
    def using(chosen):
        yield
        events.append(f"copy on {chosen.name}")

    monkeypatch.setattr(devices, "_copying_stream", lambda where, direction: stream(direction))
    monkeypatch.setattr(Device, "_module", SimpleNamespace(current_stream=lambda _: stream("work"), stream=using))
    monkeypatch.setattr(Device, "host_tensor", lambda self, length, dtype: torch.empty(length, dtype=dtype))
    monkeypatch.setattr(torch.Tensor, "to", lambda self, *given, **options: self)
    monkeypatch.setattr(torch.Tensor, "record_stream", lambda self, by: events.append(f"kept for {by.name}"))
    device = Device(torch.device("cuda"))
    arrival = device.download(device.upload(torch.arange(3.0)))
    assert events == [
        "copy on up",
        "work waits for up",
        "kept for work",
        "down waits for work",
        "copy on down",
        "kept for down",
    ]
    assert arrival().tolist() == [0, 1, 2] and events[-1] == "the host waits for down"


def test_on_mps_neither_copy_blocks_the_queue(monkeypatch):
    blocking, waits, copy = [], [], torch.Tensor.copy_
    event = SimpleNamespace(query=lambda: True, synchronize=lambda: waits.append(1))
    monkeypatch.setattr(devices, "_mps_event", lambda: event)
    monkeypatch.setattr(Device, "host_tensor", lambda self, length, dtype: torch.empty(length, dtype=dtype))
    monkeypatch.setattr(torch.Tensor, "to", lambda self, _, non_blocking: blocking.append(not non_blocking) or self)
    monkeypatch.setattr(
        torch.Tensor, "copy_", lambda a, b, non_blocking: blocking.append(not non_blocking) or copy(a, b)
    )
    device = Device(torch.device("mps"))
    arrival = device.download(device.upload(torch.arange(3.0)))
    assert (blocking, waits) == ([False, False], [])
    assert arrival().tolist() == [0, 1, 2] and waits
