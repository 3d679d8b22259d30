"""Each control does what its name says, and little else."""

import cv2
import numpy as np
import pytest

import vdenoise
from tests.support.clips import make_video, write_luma, write_yuv
from tests.support.grey import SIZE, blurred, denoised, rms, shapes, share, texture, white
from tests.support.reading import frame_times, luma_of, planes_of


def blotches(frames, width=6, seed=1):
    noise = blurred(np.random.default_rng(seed).normal(size=(frames, *SIZE)), width)
    return noise / noise.std()


@pytest.fixture
def wall(tmp_path):
    """Plain at both sides and textured between, under blotches that hardly change. Gives the file and its truth."""
    clean = np.repeat(80 + 14 * texture(1)[None], 10, axis=0)
    clean[..., :64] = clean[..., -48:] = 80
    return write_luma(tmp_path / "wall.mkv", clean + 2.5 * blotches(1, 2.5) + blotches(10, 2.5, 2)), clean


@pytest.mark.parametrize("model", ["swift", "ncfl"])
def test_a_sample_of_one_wall_cleans_another_and_spares_the_texture(run, wall, tmp_path, model):
    """`--sigma` stands for a measurement that is too low."""
    (source, clean), errors = wall, []
    for options in ((), ("--noise-sample", "0,0,60,128")):
        run(source, tmp_path / "out.mkv", "-y", "--model", model, "--sigma", 1, *options)
        errors.append(luma_of(tmp_path / "out.mkv") - clean)
    plain, sampled = errors
    assert rms(sampled[..., -40:]) < 0.8 * rms(plain[..., -40:]) and rms(sampled[..., 72:-56]) < 3


@pytest.mark.parametrize(
    ("area", "cause"),
    [("0,0,8,8", "too small"), ("160,0,64,64", "outside"), ("70,0,64,64", "texture"), ("1,2,3", "X,Y,WIDTH,HEIGHT")],
)
def test_an_area_that_cannot_be_measured_is_refused_with_the_cause(cli, wall, tmp_path, area, cause):
    done = cli("run", wall[0], tmp_path / "out.mkv", "--noise-sample", area)
    assert (done.status, cause in done.err) == (2, True)


def test_a_clipped_area_is_refused():
    with pytest.raises(vdenoise.UsageError, match="clipped"):
        list(vdenoise.denoise_frames([white(SIZE, 0.02).clip(0)], vdenoise.Options(noise_sample="0,0,64,64")))


def test_coarse_strength_acts_on_blotches_alone():
    noisy = shapes(8) + white((8, *SIZE), 5) + 3 * blotches(8)
    usual, none = (denoised(noisy, coarse_strength=amount) - noisy for amount in (1, 0))
    assert share(blurred(none, 4), blurred(usual, 4)) < 0.4
    assert share(none - blurred(none, 2), usual - blurred(usual, 2)) > 0.85


def test_kept_grain_is_fine_and_the_blotches_still_go():
    noisy = shapes(8) + white((8, *SIZE), 5) + 3 * blotches(8)
    usual, grainy = (denoised(noisy, keep_grain=amount) - noisy for amount in (0, 0.75))
    assert share(grainy - blurred(grainy, 1), usual - blurred(usual, 1)) == pytest.approx(0.25, abs=0.05)
    assert share(blurred(grainy, 4), blurred(usual, 4)) > 0.75


def test_shadow_strength_acts_on_shadows_alone():
    noisy = np.repeat([18, 180], SIZE[1] // 2) + white((6, *SIZE), 4)
    usual, none = (denoised(noisy, shadow_strength=amount) - noisy for amount in (1, 0))
    assert share(none[..., :80], usual[..., :80]) < 0.3 and share(none[..., -80:], usual[..., -80:]) > 0.9


def test_the_highest_chroma_strength_reaches_the_finest_noise_and_keeps_the_colours():
    clean = np.broadcast_to(np.repeat([(0.7, 0.3, 0.3), (0.3, 0.4, 0.8)], 48, axis=0), (5, 64, 96, 3))
    noisy = clean + white(clean.shape, 0.03)
    usual, strong = (
        np.stack(list(vdenoise.denoise_frames(noisy, vdenoise.Options(preset="fast", chroma_strength=amount))))
        for amount in (1, 4)
    )
    colour_errors = [(result - clean) @ [1, 0, -1] for result in (usual, strong)]
    assert rms(np.diff(colour_errors[1][..., :40])) < 0.5 * rms(np.diff(colour_errors[0][..., :40]))
    assert abs(colour_errors[1][..., :40].mean()) < 0.005


def test_sharpening_lifts_detail_with_no_halo_and_no_more_noise():
    clean = 120 + 12 * texture(1.2)
    clean[:, :96] = cv2.GaussianBlur(np.repeat([70.0, 170.0], 48)[None], (0, 0), 0.8)
    plain, sharp = (denoised(clean + white((8, *SIZE), 4), sharpen=amount)[3:] for amount in (0, 1))
    assert share(*((each - blurred(each, 1.2))[..., 104:] for each in (sharp, plain))) > 1.15
    edge = sharp[..., 36:60].mean(axis=(0, 1))
    assert sharp[..., :32].std() < 1.2 * plain[..., :32].std() and 67 < edge.min() < edge.max() < 173


def test_fresh_grain_can_be_monochrome(run, tmp_path):
    luma, chroma = 128 + white((10, 96, 128), 5), 128 + white((2, 10, 48, 64), 5)
    source, sigmas = write_yuv(tmp_path / "in.mkv", luma, *chroma), []
    for amount in (1, 0):
        run(source, tmp_path / "out.mkv", "-y", "--preset", "fast", "--regrain", 1, "--chroma-regrain", amount)
        sigmas.append([plane[4:].std() for plane in planes_of(tmp_path / "out.mkv")])
    assert min(sigmas[0]) > 3.5 and sigmas[1][0] > 3.5 and max(sigmas[1][1:]) < 1


def test_saved_settings_hold_the_sample_and_flags_override_them(run, wall, tmp_path):
    def result(*options):
        run(wall[0], tmp_path / "out.mkv", "-y", *options)
        return luma_of(tmp_path / "out.mkv")

    profile, sample = tmp_path / "camera.toml", ("--preset", "fast", "--noise-sample", "0,0,60,128@2f")
    first = result(*sample, "--strength", 0.5, "--save-settings", profile)
    assert np.array_equal(result("--settings", profile), first)
    assert np.array_equal(result("--settings", profile, "--strength", 1), result(*sample))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("strenght = 2", "'strenght'"),
        ('strength = "high"', "'strength'"),
        ("format_version = 9", "newer"),
        ("=", "line 1"),
    ],
)
def test_a_mistake_in_settings_is_named(tmp_path, text, cause):
    (path := tmp_path / "camera.toml").write_text(text)
    with pytest.raises(vdenoise.VdenoiseError, match=cause):
        vdenoise.Options.from_settings(path)


def test_settings_as_notepad_saves_them_are_read(tmp_path):
    (path := tmp_path / "camera.toml").write_text("keep-grain = 0.5\r\nstrength = 2\r\n", "utf-8-sig")
    assert vdenoise.Options.from_settings(path) == vdenoise.Options(keep_grain=0.5, strength=2)


@pytest.mark.parametrize(
    "section", ["--start 0.4 --end 1", "--start 10f --duration 15f", "--start 0:00.4 --end 0:00:01"]
)
def test_a_time_is_in_seconds_on_a_clock_or_in_frames(run, tmp_path, section):
    source = make_video(tmp_path / "in.mkv", "-c:v", "ffv1", "-pix_fmt", "yuv420p", frames=30)
    run(source, output := tmp_path / "out.mkv", "--strength", 0, *section.split())
    assert np.array_equal(luma_of(output), luma_of(source)[10:25]) and frame_times(output)[0] == 0
