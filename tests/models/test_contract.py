"""What every model promises, through the engine and with its bundled weights."""

from functools import cache

import numpy as np
import pytest
import torch

from tests.support.clips import noisy_video, rgb_pictures, scene
from tests.support.models import engine, random_clip
from tests.support.reading import mean_psnr
from vdenoise.data.synthetic_noise import gaussian
from vdenoise.engine.device import Device
from vdenoise.engine.stream import Engine
from vdenoise.media.picture import Picture
from vdenoise.media.spaces import pack, pad_to
from vdenoise.models.base import Clip, TrainBatch
from vdenoise.models.table import MODELS, build
from vdenoise.noise.profile import NoiseProfile

BUNDLED = [(name, None) for name in MODELS] + [("swift", "fast"), ("swift", "best")]
CONFIGS = [(name, config) for name, model in MODELS.items() for config in model.configs]
every_model = pytest.mark.parametrize(("name", "weights"), BUNDLED)


@cache
def denoised(name, weights):
    return list(engine(name, weights).denoise_pictures(noisy_video().noisy))


@every_model
def test_bundled_weights_remove_noise_that_they_were_not_told_of(name, weights):
    pair = noisy_video()
    assert mean_psnr(denoised(name, weights), pair.clean) > mean_psnr(pair.noisy, pair.clean) + 5


@every_model
def test_plain_rgb_with_a_known_sigma_works(name, weights):
    clean = rgb_pictures(scene(frames=3))
    noisy = rgb_pictures(gaussian(scene(frames=3), 30 / 255, np.random.default_rng(0)))
    assert mean_psnr(engine(name, weights).denoise_pictures(noisy, sigma=30 / 255), clean) > mean_psnr(noisy, clean) + 7


@every_model
def test_clean_video_comes_back_almost_untouched(name, weights):
    clean = noisy_video().clean[:4]
    assert mean_psnr(engine(name, weights).denoise_pictures(clean), clean) > 45


@every_model
@pytest.mark.parametrize(("frames", "size"), [(1, (1, 1)), (2, (5, 3)), (3, (37, 51))])
def test_any_size_and_length_keeps_its_shape(name, weights, frames, size):
    noisy = rgb_pictures(np.random.default_rng(0).random((frames, *size, 3)))
    results = list(engine(name, weights).denoise_pictures(noisy))
    assert [result.size for result in results] == [size] * frames
    assert np.isfinite([result.planes for result in results]).all()


@every_model
def test_a_single_frame_is_denoised(name, weights):
    pair = noisy_video()
    result = engine(name, weights).denoise_pictures(pair.noisy[:1])
    assert mean_psnr(result, pair.clean[:1]) > mean_psnr(pair.noisy[:1], pair.clean[:1]) + 2


@every_model
def test_tiles_agree_with_whole_frames(name, weights):
    noisy = noisy_video(frames=4, size=(48, 400)).noisy
    whole, tiled = (engine(name, weights, tile=tile).denoise_pictures(noisy) for tile in (None, 128))
    assert mean_psnr(tiled, whole) > 50


@every_model
def test_streaming_agrees_with_one_call_on_the_whole_clip(name, weights):
    noisy, sigma, runner = noisy_video(frames=14, size=(32, 64)).noisy, 20 / 255, engine(name, weights)
    # The network alone is compared, so the engine must not hold its brightness.
    runner.model.relights = True
    analysed = list(runner.analyse(noisy, lambda picture: picture, sigma))

    def tensor(array):
        return torch.from_numpy(np.ascontiguousarray(pad_to(array, runner.model.spec.multiple)))[None]

    flows = (
        [tensor(getattr(f, way).transpose(2, 0, 1)) for f in analysed[1:]] for way in ("to_previous", "from_previous")
    )
    bands = torch.from_numpy(NoiseProfile.white(sigma).bands)[None, :, None, None]
    with torch.no_grad():
        whole = runner.model(Clip([tensor(f.packed) for f in analysed], [bands] * 14, *flows), range(14)).frames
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
    model.loss(batch).backward()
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
    """The meta device has no data, so any read of a value, or any tensor made on the CPU, raises."""
    runner = Engine(build(name), Device.choose("meta"), tile=96 if name == "swift" else None)
    analysed = runner.analyse(noisy_video(frames=2, size=(32, 200)).noisy, lambda picture: picture)
    assert [download.tensor.device.type for _, download, _ in runner.infer(analysed)] == ["meta"] * 2
