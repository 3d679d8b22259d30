import numpy as np
import pytest

from tests.support.clips import scene, write_lossless
from tests.support.models import analysed, engine
from vdenoise.data import synthetic_noise
from vdenoise.data.degradations import NAMES, degradation
from vdenoise.media.picture import Picture
from vdenoise.media.spaces import as_yuv
from vdenoise.noise.eigenvalue import eigenvalue_sigma
from vdenoise.noise.profile import NoiseProfile
from vdenoise.noise.stabilise import SensorNoise

SIZE = (144, 192)


def noisy(sigma, **how):
    return synthetic_noise.gaussian(scene(size=SIZE, **how) * 0.6 + 0.2, sigma / 255, np.random.default_rng(0))


@pytest.fixture
def scenes(cli, tmp_path):
    return lambda clip, *options: cli("analyze", write_lossless(tmp_path / "in.mkv", clip), "--json", *options).json[
        "scenes"
    ]


@pytest.mark.parametrize("frames", [1, 6])
@pytest.mark.parametrize("sigma", [6, 25])
def test_white_noise_is_measured(scenes, sigma, frames):
    (measured,) = scenes(noisy(sigma, frames=frames))
    assert measured["sigma"] == pytest.approx(sigma, rel=0.2)


def test_each_scene_is_measured_and_plotted(scenes, tmp_path):
    first, second = scenes(np.concatenate([noisy(5, seed=8)[:, ::-1], noisy(20)]), "--plot", tmp_path / "noise.png")
    assert (first["frames"], second["first_frame"], second["start_seconds"]) == (6, 6, 0.24)
    assert second["luma"] > 3 * first["luma"]
    assert (tmp_path / "noise.png").read_bytes().startswith(b"\x89PNG")


def test_a_fast_pan_is_no_cut(scenes):
    assert len(scenes(noisy(25, pan=14))) == 1


def test_black_bars_and_repeated_frames_do_not_fool_it(scenes):
    boxed = np.pad(np.repeat(noisy(15), 3, axis=0), ((0, 0), (70, 70), (0, 0), (0, 0)))
    (measured,) = scenes(boxed)
    assert (measured["sigma"], measured["repeated_frames"]) == (pytest.approx(15, rel=0.15), 12)


def test_noise_is_resolved_by_brightness(scenes):
    ramp = np.broadcast_to(np.linspace(0.1, 0.8, 192, dtype="f4")[:, None], (4, *SIZE, 3))
    levels = scenes(synthetic_noise.poisson(ramp, 2 / 255, np.random.default_rng(0)))[0]["by_brightness"]
    assert levels[-1]["luma"] / levels[0]["luma"] == pytest.approx(
        (levels[-1]["brightness"] / levels[0]["brightness"]) ** 0.5, rel=0.2
    )


def test_noise_beyond_white_is_measured():
    ramp = np.random.default_rng(0).normal(np.linspace(0, 4, 192), 5 / 255, (3, *SIZE)).astype("f4")
    brightest = analysed(engine(None, None), [as_yuv(Picture(tuple(ramp), "rgb"))])[0].noise[..., -3:]
    assert NoiseProfile.of_map(brightest).luma == pytest.approx(NoiseProfile.white(5 / 255).luma, rel=0.1)


def test_coarse_grain_shows_as_correlation(scenes):
    assert scenes(noisy(15))[0]["correlation"] < 1.15
    assert scenes(synthetic_noise.box(scene(size=SIZE), 3, 0.15, np.random.default_rng(0)))[0]["correlation"] > 1.6


@pytest.mark.parametrize("sigma", [10, 30, 50])
def test_the_eigenvalue_estimator_is_within_a_tenth(sigma):
    assert eigenvalue_sigma(noisy(sigma)[0].transpose(2, 0, 1)) * 255 == pytest.approx(sigma, rel=0.1)


def test_stabilising_evens_out_the_noise_and_inverts():
    noise, rng = SensorNoise(0.005, 0.008), np.random.default_rng(0)
    for level in (0.02, 0.2, 0.9):
        signal = synthetic_noise.sensor(np.full(20000, level, "f4"), noise.shot, noise.read, rng)
        assert noise.stabilise(signal).std() == pytest.approx(noise.sigma, rel=0.1)
        assert noise.restore(noise.stabilise(signal)) == pytest.approx(signal, abs=1e-5)


@pytest.mark.parametrize("name", NAMES)
def test_every_degradation_is_seeded(name):
    first, again, other = (
        degradation(name)(scene(), np.random.default_rng(seed)).noisy[1].planes[0] for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize(("sigma", "words"), [(0, "almost no noise"), (5, "moderate noise"), (30, "very heavy noise")])
def test_the_noise_gets_a_verdict_in_words(cli, scenes, tmp_path, sigma, words):
    assert scenes(noisy(sigma, frames=3))[0]["verdict"] == words
    said = cli("analyze", tmp_path / "in.mkv").out
    assert f"It has {words}." in said and ("needs no options" in said) == bool(sigma)
