"""What every model promises, through the pipeline, with its bundled weights, on every back end."""

from itertools import product

import numpy as np
import pytest
import torch

from tests.support.clips import noisy_video, rgb_pictures, scene
from tests.support.models import CPU, INT8, analysed, engine, random_clip
from tests.support.reading import mean_psnr
from vdenoise.backends.device import Device
from vdenoise.bench.stand_in import host_costs
from vdenoise.data.synthetic_noise import gaussian
from vdenoise.media.frames import frames_of
from vdenoise.media.picture import Picture
from vdenoise.models.base import Clip, TrainBatch
from vdenoise.models.processing import Processing
from vdenoise.models.table import MODELS, build
from vdenoise.native.library import kernels
from vdenoise.noise.profile import NoiseProfile
from vdenoise.tensors.filters import pad_to
from vdenoise.tensors.packing import pack

BUNDLED = [(name, None) for name in MODELS] + [("swift", "fast"), ("swift", "best")]
CONFIGS = [(name, config) for name, model in MODELS.items() for config in model.configs]
BACK_ENDS = {"native": ("native", CPU), "int8": ("native", INT8), "torch": ("torch", CPU)}


CASES = [case for case in product(BUNDLED, BACK_ENDS) if case[1] != "int8" or (case[0][0] != "cascade" and kernels())]


@pytest.fixture(params=CASES, ids=lambda case: f"{case[0][1] or case[0][0]}-{case[1]}")
def pipeline(request, monkeypatch):
    """Makes the pipeline of one model on one back end."""
    (name, weights), (backend, device) = request.param[0], BACK_ENDS[request.param[1]]
    monkeypatch.setenv("VDENOISE_BACKEND", backend)

    def make(**settings):
        made = engine(name, weights, device=device, **settings)
        assert (made.backend.name, made.precision) == (backend, "int8" if device.int8 else "float32")
        return made

    return make


def test_bundled_weights_remove_noise_that_they_were_not_told_of(pipeline):
    pair = noisy_video()
    assert mean_psnr(pipeline().denoise_pictures(pair.noisy), pair.clean) > mean_psnr(pair.noisy, pair.clean) + 5


def test_plain_rgb_with_a_known_sigma_works(pipeline):
    clean = rgb_pictures(scene(frames=3))
    noisy = rgb_pictures(gaussian(scene(frames=3), 30 / 255, np.random.default_rng(0)))
    assert mean_psnr(pipeline().denoise_pictures(noisy, sigma=30 / 255), clean) > mean_psnr(noisy, clean) + 7


def test_clean_video_comes_back_almost_untouched(pipeline):
    clean = noisy_video().clean[:4]
    assert mean_psnr(pipeline().denoise_pictures(clean), clean) > 45


@pytest.mark.parametrize(("frames", "size"), [(1, (1, 1)), (2, (5, 3)), (3, (37, 51))])
def test_any_size_and_length_keeps_its_shape(pipeline, frames, size):
    noisy = rgb_pictures(np.random.default_rng(0).random((frames, *size, 3)))
    results = list(pipeline().denoise_pictures(noisy))
    assert [result.size for result in results] == [size] * frames
    assert np.isfinite([result.planes for result in results]).all()


def test_a_single_frame_is_denoised(pipeline):
    pair = noisy_video()
    result = pipeline().denoise_pictures(pair.noisy[:1])
    assert mean_psnr(result, pair.clean[:1]) > mean_psnr(pair.noisy[:1], pair.clean[:1]) + 2


def test_tiles_agree_with_whole_frames(pipeline):
    noisy = noisy_video(frames=4, size=(48, 400)).noisy
    whole, tiled = (pipeline(tile=tile).denoise_pictures(noisy) for tile in (None, 128))
    assert mean_psnr(tiled, whole) > 50


def test_streaming_agrees_with_one_call_on_the_whole_clip(pipeline):
    noisy, sigma, runner = noisy_video(frames=14, size=(32, 64)).noisy, 20 / 255, pipeline()
    # The network alone is compared, with no lead-in before it and no finishing after it.
    runner.model.processing = Processing(runner.model.processing.estimator)
    network = runner.backend.runnable(runner.model)
    frames = [frame.measured.frame for frame in analysed(runner, noisy, sigma)]
    packed = [pad_to(frame.pixels.packed, network.spec.multiple) for frame in frames]
    flows = [
        [pad_to(getattr(frame, name), network.spec.multiple) for frame in frames[1:]]
        for name in ("to_previous", "from_previous")
    ]
    bands = torch.from_numpy(NoiseProfile.white(sigma).bands)[None, :, None, None]
    with torch.no_grad():
        whole = network(Clip(packed, [bands] * 14, *flows, ops=runner.backend.ops), range(14)).frames
    for streamed, frame in zip(runner.denoise_pictures(noisy, sigma=sigma), whole, strict=True):
        # A pass backwards in time starts a few frames on, not at the end, so those models are near and not equal.
        floor = 46 if runner.model.spec.chunk > 1 else 80
        assert (
            mean_psnr([Picture(tuple(pack(streamed, "yuv420")), "yuv")], [Picture(tuple(frame[0].numpy()), "yuv")])
            > floor
        )


@pytest.mark.parametrize("name", MODELS)
def test_bfloat16_on_the_cpu_agrees_with_float32(name):
    noisy = noisy_video(frames=2, size=(32, 32)).noisy
    half, full = (
        engine(name, None, device=Device.choose("cpu", p)).denoise_pictures(noisy) for p in ("bfloat16", "float32")
    )
    assert 45 < mean_psnr(half, full) < 100


@pytest.mark.parametrize(("name", "config"), CONFIGS)
def test_every_configuration_takes_a_training_step_and_then_infers(name, config):
    model = build(name, config)
    clip = random_clip(model, 2, 32)
    batch = TrainBatch(
        clip, clip.map(lambda x: x * 0.9), range(2), 0.1, "paper" if "paper" in config else "balanced", teach_flow=True
    )
    model.loss(batch).value.backward()
    gradients = [p.grad for p in model.parameters() if p.grad is not None]
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert sum(bool(gradient.any()) for gradient in gradients) > 0.8 * sum(p.requires_grad for p in model.parameters())
    torch.optim.SGD(model.parameters(), 1e-9).step()
    model.after_step(0, batch)
    with torch.no_grad():
        (frame,) = model.eval()(clip, range(1)).frames
    assert frame.shape == clip.frames[0].shape and frame.isfinite().all()


@pytest.mark.parametrize("name", MODELS)
def test_nothing_is_left_on_the_host_or_read_back_from_the_device(name):
    """The stand-in device has no data, so any read of a value, or any tensor made on the CPU, raises."""
    costs = host_costs(build(name).eval(), list(frames_of(noisy_video(frames=2, size=(32, 64)).noisy)))
    assert costs["waits"] <= 1 and costs["uploads"] <= 1 < costs["operations"]
