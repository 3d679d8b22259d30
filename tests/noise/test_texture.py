"""What no flow follows is not noise: the default keeps it, and still finds the noise beside it."""

import cv2
import numpy as np

import vdenoise
from tests.support.grey import SIZE, denoised, rms, shapes, share, white
from vdenoise.data.generated_images import dead_leaves


def fine_texture(size, contrast, seed=0):
    """Specks a few pixels wide, like those of grass or scrub."""
    specks = cv2.GaussianBlur(np.random.default_rng(seed).laplace(0, 1, size), (0, 0), 0.8)
    return specks * (contrast / specks.std())


def test_rain_keeps_half_its_contrast_and_the_noise_is_halved():
    rng, rain = np.random.default_rng(3), np.zeros((10, *SIZE), "f4")
    for frame in rain:
        for y, x in rng.integers(SIZE, size=(25, 2)).tolist():
            cv2.line(frame, (x, y), (x - 4, y + 18), 1)
        frame[:] = cv2.GaussianBlur(frame, (0, 0), 0.6) * 27
    clean = shapes(10) + rain
    error = (denoised(clean + white(clean.shape, 6), "balanced") - clean)[3:]
    assert 1 + share(error, rain[3:]) > 0.5 and rms(error) < 3


def test_grass_beside_a_running_thing_comes_out_no_worse_than_it_went_in():
    clean = np.repeat(110 + fine_texture(SIZE, 9)[None], 10, axis=0)
    coat, is_near = dead_leaves(np.random.default_rng(1), 40)[..., 1], np.zeros(clean.shape, bool)
    for t in range(10):
        clean[t, 44:84, 20 + 11 * t : 60 + 11 * t] = coat
        is_near[t, 32:96, 8 + 11 * t : 72 + 11 * t] = True
    error = denoised(clean + white(clean.shape, 3), "balanced") - clean
    assert rms(error[is_near]) < 0.8 * 3


def test_scenery_that_rushes_past_loses_little_more_than_its_noise():
    clean = shapes(8, pan=0)
    clean[..., -48:] = [120 + fine_texture((SIZE[0], 48), 8, seed) for seed in range(8)]
    noisy = clean + white(clean.shape, 3)
    removed = denoised(noisy, "balanced") - noisy
    assert rms(removed[..., :-56]) > 2.5 and rms(removed[..., -40:]) < 1.5 * rms(removed[..., :-56])


def clean_foliage_psnr(wavelength, weights):
    """Of leaves that move by two pixels each way, in waves of about this many pixels."""
    leaves, (down, across) = (120 + fine_texture(SIZE, 14)).astype("f4"), np.indices(SIZE, "f4")
    sways = [2 * np.sin((down / 5 + across / 9) * (27 / wavelength) + t) for t in range(8)]
    clean = np.stack(
        [cv2.remap(leaves, across + sway, down, cv2.INTER_CUBIC, None, cv2.BORDER_REFLECT) for sway in sways]
    )
    return 20 * np.log10(255 / rms(denoised(clean, weights) - clean))


def test_clean_foliage_that_sways_is_left_alone():
    assert clean_foliage_psnr(108, "balanced") > 46


def test_clean_foliage_that_flutters_too_finely_for_any_flow_loses_less_than_it_did():
    assert clean_foliage_psnr(27, "balanced") > clean_foliage_psnr(27, "balanced-0.2") + 2


def test_a_cut_out_on_a_transparent_ground_is_denoised():
    clean = np.repeat(shapes(8)[..., None], 3, axis=-1)
    noisy = (clean + white(clean.shape, 9)).round().clip(0, 255).astype("u1")
    # Within a block of its edge, the map runs into that of the ground.
    inside, middle = (
        np.stack([cv2.circle(np.zeros(SIZE, "u1"), (80 + 2 * t, 60), radius, 1, -1) for t in range(8)]) > 0
        for radius in (48, 32)
    )
    cut_out, whole = (np.stack(list(vdenoise.denoise_frames(clip))) for clip in (noisy * inside[..., None], noisy))
    assert rms((cut_out - clean)[inside]) < 9 / 4
    assert rms((cut_out - clean)[middle]) < 1.3 * rms((whole - clean)[middle])
