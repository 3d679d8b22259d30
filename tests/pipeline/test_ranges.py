"""No range of values, and no size of frame, comes out worse than it went in."""

import cv2
import numpy as np
import pytest
import tifffile


@pytest.fixture
def denoised(run, tmp_path):
    def through_a_stack(noisy, *options):
        tifffile.imwrite(tmp_path / "in.tif", noisy, photometric="rgb" if noisy.ndim == 4 else "minisblack")
        run(tmp_path / "in.tif", tmp_path / "out.tif", "-y", *options)
        return tifffile.imread(tmp_path / "out.tif")

    return through_a_stack


def with_noise(clean, sigma, kind):
    noisy = clean + np.random.default_rng(0).normal(0, sigma, clean.shape)
    return (noisy if kind == "f4" else noisy.round()).astype(kind)


def rms(error):
    return np.sqrt(np.mean(np.square(error, dtype=float)))


@pytest.mark.parametrize(("kind", "star"), [("u2", 60000), ("u2", 3000), ("f4", 1e6)])
def test_a_bright_star_does_not_spoil_the_sky_and_keeps_its_brightness(denoised, kind, star):
    clean = np.full((6, 64, 128), 200.0)
    clean[:, 20:26, 20:26] = star
    noisy = with_noise(clean, 4, kind)
    error = denoised(noisy) - clean
    assert rms(error[..., 50:]) < 2 and abs(error[..., 50:].mean()) < 0.3
    assert rms(error) < 4 and rms(error[:, 14:32, 14:32]) < 4.4


@pytest.mark.parametrize("no_data", [3e38, -3.4e38, -9999])
@pytest.mark.parametrize("width", [8, 80])
def test_a_no_data_value_stays_exact_and_the_rest_is_denoised(denoised, no_data, width):
    clean = np.full((6, 64, 128), 0.5)
    noisy = with_noise(clean, 0.03, "f4")
    noisy[:, 8:, :width] = no_data
    result = denoised(noisy)
    assert np.array_equal(result == np.float32(no_data), is_missing := noisy == np.float32(no_data))
    assert rms((result - clean)[~is_missing]) < 0.02


def test_noise_far_fainter_than_the_picture_is_not_made_worse(denoised):
    clean = np.broadcast_to(cv2.resize(np.random.default_rng(1).uniform(2000, 60000, (6, 8)), (96, 64)), (4, 64, 96))
    noisy = with_noise(clean, 2, "u2")
    assert rms(denoised(noisy) - clean) <= rms(noisy - clean)


@pytest.mark.parametrize("size", [(1, 1), (4, 4), (2, 90), (8, 8), (12, 12), (6, 40), (16, 16), (24, 24)], ids=str)
def test_a_tiny_frame_is_not_made_worse(denoised, size):
    picture = cv2.resize(np.random.default_rng(2).uniform(60, 190, (5, 5, 3)), size[::-1])
    clean = np.broadcast_to(picture, (6, *size, 3))
    noisy = with_noise(clean, 10, "u1")
    assert rms(denoised(noisy) - clean) <= rms(noisy - clean)
