"""The native kernels against the code that defines them. scripts/check_kernels.sh runs these under AddressSanitizer."""

import os
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from torch.nn import functional

from tests.support.clips import make_video, noisy_video
from tests.support.models import CPU, INT8
from tests.support.reading import mean_psnr, pictures
from vdenoise.backends.native.backend import NativeBackend
from vdenoise.backends.native.swift import NativeSwift
from vdenoise.media.spaces import shuffle, unshuffle
from vdenoise.motion.flow import dis_flow, guide, warp_planes
from vdenoise.native import build, library
from vdenoise.native.conv import Grid, NativeConv, Term
from vdenoise.native.rounding import rounded
from vdenoise.options import Options
from vdenoise.pipeline.stream import FramePipeline
from vdenoise.tensors.packing import pack
from vdenoise.tensors.warp import warp, warp_frame
from vdenoise.weights.checkpoint import default_estimator
from vdenoise.weights.store import find_weights

pytestmark = pytest.mark.skipif(
    library.kernels() is None and not (os.environ.get("CI") and build.is_x86()),
    reason="the native kernels are not compiled, or this CPU has no AVX2",
)
SIZES = [(1, 1), (5, 3), (9, 17), (20, 70), (33, 131)]


@contextmanager
def capped(instructions):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("VDENOISE_CPU", instructions)
        library.kernels.cache_clear()
        yield
    library.kernels.cache_clear()


@pytest.fixture(params=sorted({"avx2", getattr(library.kernels(), "instructions", "avx2")}))
def instructions(request):
    """Each build of the kernels that this CPU can run."""
    with capped(request.param):
        assert library.kernels().instructions == request.param
        yield


def grid_of(values, zero):
    grid = Grid(len(values) if zero is None else len(values) // 4, *values.shape[1:], zero)
    if zero is None:
        grid.planes[:] = values
    else:
        for plane in range(len(grid.planes)):
            grid.set_bytes(plane, values[4 * plane : 4 * plane + 4].transpose(1, 2, 0))
    return grid


def both_ways(function):
    """Its result by the kernels, and without them."""
    native = function()
    with capped("none"):
        return native, function()


@pytest.mark.usefixtures("instructions")
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(("speed", "roughness"), [(0, 0), (0, 0.05), (2.5, 0.3), (1, 1.2), (-7, 0), (0, 5), (300, 40)])
def test_warps_agree_with_torch_at_borders_and_under_any_motion(size, speed, roughness):
    frame, flow = torch.rand(1, 6, *size), speed + roughness * torch.randn(1, 2, *size)
    packed, planes = warp_frame(frame, flow, "yuv420"), warp(frame, flow)
    arrays = frame[0].numpy(), flow[0].numpy()
    assert np.allclose(warp_planes(*arrays, bicubic=True, has_cells=True), packed[0], atol=2e-4)
    assert np.allclose(warp_planes(*arrays, bicubic=False), planes[0], atol=2e-4)


@pytest.mark.usefixtures("instructions")
def test_a_flow_that_is_not_finite_reads_nothing_outside_the_frame():
    flow = np.resize(np.float32([np.nan, np.inf, -np.inf, 3e38, 0]), (2, 20, 40))
    assert np.allclose(warp_planes(np.ones((6, 20, 40), "f4"), flow, bicubic=True, has_cells=True), 1)


@pytest.mark.usefixtures("instructions")
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(("kernel", "stride", "dilation"), [(3, 1, 1), (3, 1, 2), (1, 1, 1), (2, 2, 1), (3, 2, 1)])
@pytest.mark.parametrize("zero", [None, 0, 128])
def test_convolutions_agree_with_torch(size, kernel, stride, dilation, zero):
    rng, size = np.random.default_rng(0), (size[0] * stride, size[1] * stride)
    weight, bias = rng.normal(size=(11, 8, kernel, kernel)).astype("f4"), rng.normal(size=11)
    values = rng.integers(0, 256, (8, *size), dtype="u1")
    conv = NativeConv([Term(weight, zero, stride, dilation)], bias, slope=0.25)
    used = conv.terms[0].weight * conv.scales[:11, None, None, None]
    assert np.abs(used - weight).max() < 0.06
    operands = (torch.tensor(array).double() for array in (values[None] - np.float32(zero or 0), used, bias))
    expected = functional.conv2d(*operands, stride, dilation * ((kernel - 1) // 2), dilation)
    assert np.allclose(conv(grid_of(values, zero)).planes[:11], functional.leaky_relu(expected[0], 0.25), atol=0.01)


@pytest.mark.usefixtures("instructions")
@pytest.mark.parametrize("sign", [1, -1])
def test_the_largest_sums_of_bytes_do_not_overflow(sign):
    weight = sign * np.random.default_rng(0).uniform(0.5, 1, (64, 12, 3, 3))
    result = NativeConv([Term(weight, 0)], np.zeros(64))(grid_of(np.full((12, 3, 3), 255, "u1"), 0))
    assert np.allclose(result.planes[:, 1, 1], 255 * weight.sum(axis=(1, 2, 3)), rtol=0.02)


def test_rounding_errors_of_a_kernel_cancel_on_smooth_input():
    weight = np.random.default_rng(0).normal(size=(32, 32, 3, 3)) * 20
    ours, plain = ((whole - weight).sum(axis=(2, 3)).std() for whole in (rounded(weight), np.rint(weight)))
    assert np.array_equal(rounded(weight), np.rint(rounded(weight))) and ours < 0.6 * plain


@pytest.mark.usefixtures("instructions")
@pytest.mark.parametrize("size", SIZES)
def test_packing_is_exact(size):
    plane = np.random.default_rng(0).random(size, dtype="f4")
    assert np.array_equal(*both_ways(lambda: unshuffle(plane)))
    assert np.array_equal(shuffle(unshuffle(plane))[: size[0], : size[1]], plane)


@pytest.mark.usefixtures("instructions")
@pytest.mark.parametrize("pixel_format", ["yuv420p", "yuv422p10le"])
def test_samples_come_and_go_as_without_the_kernels(run, tmp_path, pixel_format):
    source = make_video(tmp_path / "in.mkv", "-pix_fmt", pixel_format, "-c:v", "ffv1", size="38x22", frames=1)
    run(source, tmp_path / "out.mkv", "--strength", 0)
    native, plain = both_ways(lambda: pictures(source)[0].planes)
    assert all(map(np.array_equal, native, plain))
    assert all(map(np.array_equal, pictures(tmp_path / "out.mkv")[0].planes, plain))


@pytest.mark.usefixtures("instructions")
@pytest.mark.parametrize("size", [(96, 128), (102, 150), (110, 274)])
def test_the_flow_is_refined_as_without_the_kernels(size):
    first, second = (guide(p.planes[0][::2, ::2].copy()) for p in noisy_video(frames=2, size=size, pan=3).noisy)
    native, plain = both_ways(lambda: dis_flow(first, second))
    assert np.abs(plain).mean() > 0.3 and np.abs(native - plain).mean() < 0.01


@pytest.mark.usefixtures("instructions")
@pytest.mark.parametrize("size", [(16, 16), (48, 304)])
def test_the_noise_map_is_estimated_as_without_the_kernels(size):
    first, second = (torch.from_numpy(pack(p, "yuv420"))[None] for p in noisy_video(frames=2, size=size).noisy)
    defined, given = default_estimator(), (first, first - second, torch.ones(1, 1, 1, 1))
    native = NativeBackend(INT8).runnable_estimator(defined)
    assert type(native) is not type(defined) and torch.allclose(native(*given), defined(*given), atol=5e-3)


def swift(preset, frames, *, int8, **settings):
    pipeline = FramePipeline(find_weights(None, preset).load(), INT8 if int8 else CPU, Options(**settings))
    assert isinstance(pipeline.backend.runnable(pipeline.model), NativeSwift) == int8
    return list(pipeline.denoise_pictures(frames))


@pytest.mark.usefixtures("instructions")
@pytest.mark.parametrize("preset", ["fast", "balanced", "best", "balanced-0.2"])
@pytest.mark.parametrize(("size", "pan"), [((18, 6), 1), ((38, 54), 0), ((48, 146), 13)])
def test_swift_agrees_with_torch_on_odd_sizes_at_borders_under_large_motion_and_over_a_cut(preset, size, pan):
    shots = [noisy_video(sigma, frames=3, size=size, pan=pan, seed=seed) for sigma, seed in ((20, 3), (6, 8))]
    noisy = [frame for shot in shots for frame in shot.noisy]
    # An edge of the smallest size has only six samples, over which rounding does not average out.
    tolerance = 0.5 if min(size) < 10 else 0.3
    for native, defined, frame in zip(*(swift(preset, noisy, int8=on) for on in (True, False)), noisy, strict=True):
        for ours, theirs, given in zip(native.planes, defined.planes, frame.planes, strict=True):
            removed = np.sqrt(np.mean(np.square(theirs - given))) + 0.5 / 255
            edges = (np.s_[:], np.s_[:2], np.s_[-2:], np.s_[:, :2], np.s_[:, -2:])
            assert max(np.sqrt(np.mean(np.square(ours - theirs)[edge])) for edge in edges) < tolerance * removed


def test_any_number_of_threads_gives_the_same_samples():
    noisy = noisy_video(frames=2, size=(256, 64)).noisy
    results = [swift("fast", noisy, int8=True, threads=count) for count in (1, 4)]
    assert all(np.array_equal(a.planes[0], b.planes[0]) for a, b in zip(*results, strict=True))


def test_tiles_agree_with_whole_frames():
    noisy = noisy_video(frames=3, size=(48, 400)).noisy
    assert mean_psnr(*(swift("balanced", noisy, int8=True, tile=tile) for tile in (None, 128))) > 50


def test_without_the_libraries_the_slow_path_is_taken_and_named_once(cli, tmp_path, monkeypatch):
    command = ("run", make_video(tmp_path / "in.mkv", "-c:v", "ffv1", frames=3), "--preset", "fast", "--quiet")
    assert "slow path" not in cli(*command, tmp_path / "quick.mkv").err
    with capped("avx512"), monkeypatch.context() as patch:
        patch.setenv("VDENOISE_KERNELS", str(tmp_path))
        assert ["slow path" in cli(*command, tmp_path / "slow.mkv", "-y").err for _ in range(2)] == [True, False]
    assert mean_psnr(pictures(tmp_path / "slow.mkv"), pictures(tmp_path / "quick.mkv")) > 45
    cli(*command, tmp_path / "exact.mkv", "--precision", "float32")
    for rounded_result in ("slow.mkv", "quick.mkv"):
        assert mean_psnr(pictures(tmp_path / rounded_result), pictures(tmp_path / "exact.mkv")) > 45
