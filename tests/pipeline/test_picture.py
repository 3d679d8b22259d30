"""Long fixed shots, first frames, blotches and repeats."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support.clips import write_yuv
from tests.support.grey import SIZE, blurred, denoised, rms, texture, white
from tests.support.models import engine
from tests.support.reading import planes_of
from vdenoise.media.picture import Picture


def wall(frames, pan=0):
    """Texture all over, so that only other frames can tell it from the noise."""
    wide = 120 + 14 * texture(0.8, size=(SIZE[0], SIZE[1] + pan * frames))
    return np.stack([wide[:, pan * t : pan * t + SIZE[1]] for t in range(frames)])


@pytest.fixture(scope="module")
def fixed_shot_errors():
    clean = wall(44)
    return denoised(clean + white(clean.shape, 8), "balanced") - clean


def test_a_fixed_shot_gets_cleaner_than_a_mean_of_sixteen_frames(fixed_shot_errors):
    assert rms(fixed_shot_errors[32:]) < 8 / 4


def test_a_shot_starts_cleaner_than_a_mean_of_five_frames(fixed_shot_errors):
    assert rms(fixed_shot_errors[0]) < 8 / 5**0.5


def test_the_first_frame_of_a_pan_gains_from_the_frames_after_it():
    clean = wall(10, pan=4)
    noisy, pipeline = clean + white(clean.shape, 8), engine(None, "balanced")
    pipeline.model.processing = replace(pipeline.model.processing, lead_in=0)
    cold = next(pipeline.denoise_pictures(Picture(((frame / 255).astype("f4"),), "grey") for frame in noisy))
    assert rms(denoised(noisy, "balanced")[0] - clean[0]) < 0.93 * rms(cold.planes[0] * 255 - clean[0])


def test_what_leaves_a_fixed_shot_leaves_no_ghost():
    clean = wall(22)
    clean[:18, 40:80, 60:100] -= 30
    error = denoised(clean + white(clean.shape, 8), "balanced") - clean
    assert np.abs(error[18:, 44:76, 64:96].mean(axis=(1, 2))).max() < 1.5


def test_broad_colour_blotches_are_removed(run, tmp_path):
    luma, shape = 60 + wall(16) / 2, (32, SIZE[0] // 2, SIZE[1] // 2)
    blotches = blurred(np.random.default_rng(3).normal(size=shape), 6).reshape(2, 16, *shape[1:])
    source = write_yuv(tmp_path / "in.mkv", luma + white(luma.shape, 3), *(128 + 4 * blotches / blotches.std()))
    run(source, tmp_path / "out.mkv", "--weights", "balanced")
    assert rms(np.array(planes_of(tmp_path / "out.mkv")[1:])[:, 6:] - 128) < 0.6 * 4


def test_repeats_that_an_encoder_has_touched_stay_alike_and_are_as_clean():
    clean = wall(10, pan=2)
    noisy = clean + white(clean.shape, 6)
    doubled = noisy.repeat(2, axis=0) + np.random.default_rng(1).normal(0, 0.4, (20, *SIZE))
    result = denoised(doubled)
    assert rms(result[::2] - result[1::2]) < 1.1 * rms(doubled[::2] - doubled[1::2])
    assert rms(result[::2] - clean) < 1.05 * rms(denoised(noisy) - clean)


@pytest.mark.parametrize(("sigma", "words"), [(0, "almost no noise"), (7, "a lot of noise")])
def test_the_verdict_follows_what_a_run_removes_and_not_the_texture(cli, tmp_path, sigma, words):
    luma, grey = wall(8, pan=1), np.full((8, SIZE[0] // 2, SIZE[1] // 2), 128)
    source = write_yuv(tmp_path / "in.mkv", luma + white(luma.shape, sigma), grey, grey)
    assert cli("analyze", source, "--json").json["scenes"][0]["verdict"] == words
