"""Noise as it reaches users, through the default measurement and the bundled weights."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import cv2
import numpy as np
import pytest
import tifffile

import vdenoise
from tests.support.clips import ffmpeg, scene, write_lossless
from tests.support.grey import SIZE, denoised, rms, shapes, white
from tests.support.models import engine
from tests.support.reading import mean_psnr, pictures
from vdenoise.data.degradations import degradation
from vdenoise.media.picture import Picture

every_preset = pytest.mark.parametrize("preset", ["fast", "balanced", "best"])


def compressed_shot(folder):
    """A fixed shot whose noise x264 has frozen, and its clean frames."""
    clean = np.repeat(shapes(16, pan=0)[..., None], 3, axis=-1)
    noisy = write_lossless(folder / "noisy.mkv", (clean + white((*clean.shape[:3], 1), 7)) / 255)
    ffmpeg("-i", noisy, "-threads", 1, "-preset", "veryfast", "-crf", 25, "-bf", 0, folder / "in.mp4")
    return folder / "in.mp4", pictures(write_lossless(folder / "clean.mkv", clean / 255))


def test_noise_that_an_encoder_has_frozen_is_measured_and_removed(cli, tmp_path):
    source, clean = compressed_shot(tmp_path)
    done = cli("run", source, tmp_path / "out.mkv", "--codec", "ffv1", "--json")
    assert done.json["noise"]["luma"] > 1 and "Little noise" not in done.err
    assert mean_psnr(pictures(tmp_path / "out.mkv"), clean) > mean_psnr(pictures(source), clean) + 2
    assert cli("analyze", source, "--json").json["scenes"][0]["frozen"] > 0.3


@pytest.mark.parametrize(
    ("kind", "gain"),
    [("streamed", 0.15), ("mottled", 0.5), ("uneven", 4), ("grain", 3), ("analogue", 4), ("banded", 2.5)],
)
def test_each_everyday_kind_gains(kind, gain):
    pair = degradation(kind)(scene(frames=8, size=SIZE), np.random.default_rng(1))
    results = engine(None, "balanced").denoise_pictures(pair.noisy)
    assert mean_psnr(results, pair.clean) > mean_psnr(pair.noisy, pair.clean) + gain


@pytest.mark.parametrize("preset", ["fast", "best"])
def test_noise_that_rises_within_a_shot_is_followed_within_two_frames(preset):
    clean = shapes(12)
    sigma = np.where(np.arange(12) < 5, 1.5, 10)[:, None, None]
    error = denoised(clean + white(clean.shape, sigma), preset) - clean
    assert rms(error[7]) < 3.5 and rms(error[2:5]) < 1.2


def test_noise_that_fades_in_with_the_picture_is_followed():
    fade = np.linspace(0, 1.4, 14).clip(0, 1)[:, None, None]
    clean = shapes(14) * fade
    error = denoised(clean + white(clean.shape, 9 * fade)) - clean
    left = [rms(error[t]) / (9 * fade[t].item()) for t in range(4, 14)]
    assert max(left) < 0.6 and np.mean(left) < 0.35


def test_a_noisy_part_beside_quiet_ones_is_denoised_and_they_are_left_alone():
    clean = shapes(6)
    sigma = np.where(np.abs(np.arange(SIZE[1]) - 96) < 36, 8, 0)
    error = denoised(clean + white(clean.shape, sigma)) - clean
    assert rms(error[..., 66:126]) < 3.5 and rms(error[..., :40]) < 1


def test_upright_video_between_blurred_sides_is_denoised():
    clean = shapes(5)
    sides = np.stack([cv2.GaussianBlur(frame, (0, 0), 10) for frame in clean])
    padded = np.where(np.abs(np.arange(SIZE[1]) - 96) < 32, clean + white(clean.shape, 8), sides)
    assert rms((denoised(padded) - clean)[..., 70:122]) < 2.2


@every_preset
def test_black_stays_black_before_and_after_a_noisy_shot(preset):
    clip = shapes(11) + white((11, *SIZE), 9)
    clip[:3] = clip[-3:] = 0
    result = denoised(clip, preset)
    assert max(np.abs(result[:3]).mean(), np.abs(result[-3:]).mean()) < 0.5


def test_faint_stars_on_a_fixed_shot_keep_their_brightness():
    rng, sky = np.random.default_rng(2), np.zeros(SIZE, "f4")
    rows, columns = (axis + rng.integers(-4, 5, axis.shape) for axis in np.mgrid[10:120:18, 10:184:18])
    sky[rows, columns] = 1
    sky = cv2.GaussianBlur(sky, (0, 0), 0.9)
    clean = np.repeat(25 + 21 * sky[None] / sky.max(), 22, axis=0)
    result = denoised(clean + white(clean.shape, 7), "balanced")[14:]
    assert (result[:, rows, columns].mean() - 25) / 21 > 0.85 and rms(result - clean[14:]) < 3


@pytest.mark.parametrize(
    ("kind", "offset", "gain"), [("u2", 100, 14), ("u2", 2000, 1.2), ("f4", 0, 1e-4), ("f4", -900, 9), ("f4", 0, 300)]
)
def test_deep_data_that_uses_a_small_part_of_its_range_is_denoised(run, tmp_path, kind, offset, gain):
    clean = offset + shapes(5, pan=0) * gain
    noisy = clean + white(clean.shape, 10 * gain)
    tifffile.imwrite(
        tmp_path / "in.tif", (noisy.round() if kind == "u2" else noisy).astype(kind), photometric="minisblack"
    )
    run(tmp_path / "in.tif", tmp_path / "out.tif", "--preset", "fast")
    result = tifffile.imread(tmp_path / "out.tif")
    assert result.dtype == kind and rms(result - clean) < 4 * gain
    assert abs(np.mean(result - clean)) < 0.5 * gain


def test_arrays_of_few_counts_are_denoised_even_after_a_black_frame():
    clean = 50 + shapes(5) * 2
    noisy = [np.zeros(SIZE, "u2"), *(clean + white(clean.shape, 20)).round().astype("u2")]
    results = list(vdenoise.denoise_frames(noisy, vdenoise.Options(preset="fast")))
    assert not results[0].any() and rms(np.stack(results[1:]) - clean) < 8


@cache
def frozen_and_fresh():
    clean = shapes(5, pan=0)
    return {"frozen": clean + white(SIZE, 4) + white(clean.shape, 0.5), "fresh": clean + white(clean.shape, 8)}


@pytest.mark.parametrize("kind", ["frozen", "fresh"])
def test_strength_removes_steadily_more_and_moves_no_areas_mean(kind):
    noisy = frozen_and_fresh()[kind]
    changes = [denoised(noisy, strength=s) - noisy for s in (0, 0.5, 1, 1.5, 2, 3, 4)]
    assert all(rms(more) > 1.002 * rms(less) for less, more in pairwise(changes))
    for change in changes:
        assert np.abs(change.reshape(5, 4, 32, 6, 32).mean(axis=(2, 4))).max() < 1


def clipped_shadows():
    """Noise that black cuts off, which a network learns to answer by darkening."""
    clean = shapes(4) / 16
    return (clean + white(clean.shape, 14)).clip(0)


def worst_drift(result, noisy):
    return np.abs((result - noisy).reshape(len(noisy), 2, 64, 3, 64).mean(axis=(2, 4))).max()


@pytest.mark.parametrize("strength", [1, 4])
def test_shadows_under_clipped_noise_keep_their_brightness(strength):
    noisy = clipped_shadows()
    assert worst_drift(denoised(noisy, strength=strength), noisy) < 1


def test_weights_that_learned_to_relight_may_do_so():
    noisy, relighting = clipped_shadows(), engine(None, "fast")
    relighting.model.processing = replace(relighting.model.processing, finishing=())
    results = relighting.denoise_pictures(Picture(((frame / 255).astype("f4"),), "grey") for frame in noisy)
    assert worst_drift(np.stack([result.planes[0] * 255 for result in results]), noisy) > 1


def test_a_run_that_changes_almost_nothing_says_so_and_the_option_that_it_names_helps(cli, tmp_path):
    source = write_lossless(tmp_path / "in.mkv", scene(frames=3))
    first = cli("run", source, tmp_path / "one.mkv")
    second = cli("run", source, tmp_path / "four.mkv", "--strength", 4)
    assert "Little noise" in first.err and "--strength" in first.err and "Little noise" not in second.err
    one, four = (mean_psnr(pictures(tmp_path / name), pictures(source)) for name in ("one.mkv", "four.mkv"))
    assert four < one - 1
