import threading
from itertools import count, islice

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support.clips import noisy_video, rgb_pictures, scene
from tests.support.models import engine
from tests.support.reading import mean_psnr
from vdenoise.backends.device import Device
from vdenoise.backends.tiling import split_axis
from vdenoise.errors import VdenoiseError
from vdenoise.media.frames import frames_of
from vdenoise.media.picture import Picture
from vdenoise.media.spaces import as_yuv


def swift(**settings):
    return engine("swift", None, **settings)


def test_frames_after_a_cut_are_denoised_as_if_alone():
    """The noise is measured on every eighth frame of a video, so the second shot begins on one of those."""
    first = [Picture(tuple(plane[::-1] for plane in p.planes), "yuv") for p in noisy_video(5, frames=8, seed=8).noisy]
    second = noisy_video(25).noisy
    assert mean_psnr(list(swift().denoise_pictures(first + second))[8:], swift().denoise_pictures(second)) > 90


def test_repeated_frames_are_denoised_once():
    noisy = noisy_video().noisy
    doubled = list(swift().denoise_pictures(picture for picture in noisy for _ in range(2)))
    assert mean_psnr(doubled[1::2], swift().denoise_pictures(noisy)) > 80


def test_a_long_still_scene_neither_drifts_nor_diverges():
    clean, rng = noisy_video(frames=1, size=(32, 48)).clean[0], np.random.default_rng(0)
    noisy = (
        Picture(tuple(p + rng.normal(0, 0.03, p.shape).astype("f4") for p in clean.planes), "yuv") for _ in range(300)
    )
    results = list(swift().denoise_pictures(noisy))
    assert mean_psnr(results[-50:], [clean] * 50) > mean_psnr(results[5:20], [clean] * 15) - 0.5
    for plane in range(3):
        assert abs(np.mean([r.planes[plane] - clean.planes[plane] for r in results[-50:]])) < 0.7 / 255


def test_an_endless_stream_is_read_only_a_little_ahead():
    noisy, read = noisy_video(size=(32, 32)).noisy, count()
    threads, runner = threading.active_count(), swift()
    results = runner.run(frames_of(noisy[next(read) % 6] for _ in count()))
    assert len(list(islice(results, 10))) == 10
    results.close()
    assert next(read) < 10 + 20
    assert threading.active_count() == threads


def test_strength_and_chroma_strength_scale_what_is_removed():
    noisy = noisy_video(frames=2).noisy

    def removed(**options):
        result = next(iter(swift(**options).denoise_pictures(noisy)))
        return np.array([np.std(a - b) for a, b in zip(result.planes, noisy[0].planes, strict=True)])

    full = removed()
    assert removed(strength=0.5) == pytest.approx(full / 2, rel=1e-3)
    assert removed(chroma_strength=0) == pytest.approx(full * [1, 0, 0], rel=1e-3)
    assert removed(strength=2)[0] > full[0]


def test_full_resolution_chroma_keeps_its_detail():
    clean = scene(frames=3).copy()
    clean[:, 20:60, 20:60:2], clean[:, 20:60, 21:60:2] = (0.8, 0.3, 0.3), (0.2, 0.48, 0.3)
    noisy = clean + np.random.default_rng(0).normal(0, 0.03, clean.shape)
    result = list(swift().denoise_pictures(map(Picture.from_rgb, noisy)))[1].interleaved()
    assert np.abs(result - clean[1])[24:56, 24:56].mean() < 0.03


@given(st.integers(1, 60), st.integers(1, 300), st.integers(0, 70), st.sampled_from([1, 4, 8, 48]))
def test_tiles_cover_an_axis_once_and_stay_aligned(cells, tile, margin, multiple):
    length = cells * 8
    spans = split_axis(length, tile, margin, multiple)
    assert [n for span in spans for n in range(length)[span.core]] == list(range(length))
    for span in spans:
        assert span.outer.start % multiple == 0
        assert span.outer.start <= max(0, span.core.start - margin) and span.outer.stop >= min(
            length, span.core.stop + margin
        )
        assert range(length)[span.outer][span.inner] == range(length)[span.core]


@pytest.mark.parametrize(
    ("room", "error"),
    [
        (0, torch.OutOfMemoryError("CUDA out of memory")),
        (150, torch.OutOfMemoryError("CUDA out of memory")),
        (150, RuntimeError("cuDNN error: CUDNN_STATUS_ALLOC_FAILED")),
        (150, RuntimeError("FIND was unable to find an engine to execute this computation")),
        (150, RuntimeError("UR backend failed. UR backend returns: 39 (UR_RESULT_ERROR_OUT_OF_DEVICE_MEMORY)")),
    ],
)
def test_running_out_of_memory_retries_with_smaller_tiles(room, error):
    noisy, notices = noisy_video(frames=2, size=(32, 400)).noisy, []
    runner = swift(notify=notices.append)

    def limit(_, inputs):
        if inputs[0].frames[0].shape[-1] > room:
            raise error

    runner.model.register_forward_pre_hook(limit)
    if not room:
        with pytest.raises(VdenoiseError, match="smallest tiles"):
            list(runner.denoise_pictures(noisy))
        return
    assert mean_psnr(runner.denoise_pictures(noisy), swift().denoise_pictures(noisy)) > 50
    assert "retrying with tiles" in notices[0]


def test_tiles_shrink_with_the_free_memory(monkeypatch):
    monkeypatch.setattr(Device, "budget", lambda self: 2**20)
    runner, widths = swift(), []
    runner.model.register_forward_pre_hook(lambda _, inputs: widths.append(inputs[0].frames[0].shape[-1]))
    list(runner.denoise_pictures(noisy_video(frames=1, size=(32, 800)).noisy))
    assert len(widths) > 1 and max(widths) < 400


def test_rgb_is_denoised_better_than_the_same_picture_as_yuv():
    clean = scene().mean(axis=-1, keepdims=True) * np.float32([0.9, 0.8, 0.6])
    noisy = rgb_pictures(clean + np.random.default_rng(0).normal(0, 0.1, clean.shape))
    from_rgb = map(as_yuv, swift().denoise_pictures(noisy, sigma=0.1))
    from_yuv = swift().denoise_pictures(map(as_yuv, noisy), sigma=0.1)
    truth = list(map(as_yuv, rgb_pictures(clean)))
    assert mean_psnr(from_rgb, truth) > mean_psnr(from_yuv, truth) + 0.3
