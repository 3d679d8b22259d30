import cv2
import numpy as np
import pytest

from vdenoise.data import synthetic_noise
from vdenoise.noise.sensor import estimate_sensor_noise

SHOT, READ, SIDE = 0.002, 0.004, 512


def ramp():
    return np.linspace(0.03, 0.5, SIDE, dtype="f4")[:, None] * np.ones(SIDE, "f4")


def blurred_noise(rng, sigma):
    field = cv2.GaussianBlur(rng.standard_normal((SIDE, SIDE), "f4"), (0, 0), sigma)
    return field / field.std()


def measured_over_true(noisy):
    noise, levels = estimate_sensor_noise([noisy]), np.array([0.1, 0.4])
    return np.sqrt((noise.shot * levels + noise.read**2) / (SHOT * levels + READ**2))


def test_texture_that_covers_the_frame_is_not_taken_for_noise():
    rng = np.random.default_rng(0)
    contrast = 0.25 * np.exp(0.4 * blurred_noise(rng, 25))
    leaves = (ramp() * (1 + contrast * blurred_noise(rng, 1.1))).clip(0, 0.9)
    assert measured_over_true(synthetic_noise.sensor(leaves, SHOT, READ, rng)) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("banding", [0, 0.01])
def test_noise_on_a_plain_frame_is_not_taken_for_texture(banding):
    rng = np.random.default_rng(0)
    noisy = synthetic_noise.sensor(ramp(), SHOT, READ, rng) + banding * rng.standard_normal((SIDE, 1), "f4")
    assert measured_over_true(noisy) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("level", [0, 0.3, 1])
def test_a_blank_frame_has_no_noise(level):
    noise = estimate_sensor_noise([np.full((SIDE, SIDE), level, "f4")] * 2)
    assert noise.shot * level + noise.read**2 < 1e-10
