"""Named degradations: each turns a clean RGB clip into matching clean and degraded pictures."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator

from vdenoise.data import artefacts, synthetic_noise, weather
from vdenoise.data.collection import CRVD_NOISE, CRVD_SENSOR
from vdenoise.data.mix import known_white, mix
from vdenoise.data.pairs import Degrade, Degraded, as_raw, as_rgb, as_video
from vdenoise.data.roundtrip import Encoding
from vdenoise.errors import UsageError, require_choice
from vdenoise.media.picture import Array
from vdenoise.noise.stabilise import SensorNoise


def _camera_noise(clip: Array, rng: Generator) -> Array:
    return np.asarray(synthetic_noise.camera(clip, 0.004, 0.006, rng) - clip)


def _mottled(clip: Array, rng: Generator) -> Degraded:
    noise = artefacts.lingering(artefacts.smoothed(_camera_noise(clip, rng), rng), 0.5)
    return as_video(clip, clip + noise, Encoding.x264(20))


def _uneven(clip: Array, rng: Generator) -> Degraded:
    return as_video(clip, clip + _camera_noise(clip, rng) * artefacts.uneven_gain((clip.shape[1], clip.shape[2]), rng))


def _analogue(clip: Array, rng: Generator, sigma: float) -> Degraded:
    return as_video(clip, clip + artefacts.analogue(clip.shape, sigma / 255, rng), Encoding.x264(18))


def _banded(clip: Array, rng: Generator, sigma: float) -> Degraded:
    noise = _camera_noise(clip, rng) + artefacts.banding(clip.shape, sigma / 255, rng)
    return as_video(clip, clip + noise, Encoding.x264(22))


def _raw(clip: Array, rng: Generator) -> Degraded:
    """Undo tone curve, gamma, colour correction and white balance (Brooks et al. 2019), then add sensor noise."""
    linear = (0.5 - np.sin(np.arcsin(1 - 2 * clip.clip(0, 1)) / 3)) ** 2.2
    saturation = rng.uniform(0.5, 0.9)
    linear = linear * saturation + linear.mean(axis=-1, keepdims=True) * (1 - saturation)
    gains = synthetic_noise.log_uniform(rng, 0.15, 1.3) / np.array([rng.uniform(1, 2.4), 1, rng.uniform(1, 2.2)])
    clean = synthetic_noise.mosaic(linear * gains).clip(0, 1).astype(np.float32)
    shot = synthetic_noise.log_uniform(rng, 1e-4, 2e-2)
    truth = SensorNoise(shot, shot**0.85 * synthetic_noise.log_uniform(rng, 0.15, 1))
    noisy = np.minimum(synthetic_noise.sensor(clean, truth.shot, truth.read, rng), 1)
    return as_raw(clean, noisy, SensorNoise(shot * rng.uniform(0.9, 1.2), truth.read * rng.uniform(0.8, 1.25)))


def crvd_noise(iso: int) -> SensorNoise:
    (a, b), span = CRVD_NOISE[iso], CRVD_SENSOR.white - CRVD_SENSOR.black[0]
    return SensorNoise(a / span, b**0.5 / span)


_KINDS: dict[str, tuple[tuple[float, ...], Callable[..., Degraded]]] = {
    "gaussian": ((30,), lambda c, r, sigma: as_rgb(c, synthetic_noise.gaussian(c, sigma / 255, r), sigma / 255)),
    "poisson": ((8,), lambda c, r, scale: as_rgb(c, synthetic_noise.poisson(c, scale / 255, r))),
    "box": ((3, 40), lambda c, r, size, sigma: as_rgb(c, synthetic_noise.box(c, max(1, int(size)), sigma / 255, r))),
    "demosaicked": ((4,), lambda c, r, scale: as_rgb(c, synthetic_noise.demosaicked(c, scale / 255, r))),
    "rows": ((12,), lambda c, r, sigma: as_rgb(c, synthetic_noise.streaks(c, sigma / 255, r))),
    "columns": ((12,), lambda c, r, sigma: as_rgb(c, synthetic_noise.streaks(c, sigma / 255, r, length=(9, 1)))),
    "impulse": ((2,), lambda c, r, percent: as_rgb(c, synthetic_noise.impulses(c, percent / 100, r))),
    "camera": ((), lambda c, r: as_video(c, synthetic_noise.camera(c, 0.004, 0.006, r))),
    "compressed": (
        (20,),
        lambda c, r, crf: as_video(c, synthetic_noise.camera(c, 0.004, 0.006, r), Encoding.x264(crf)),
    ),
    "streamed": ((28,), lambda c, r, crf: as_video(c, synthetic_noise.camera(c, 0.0015, 0.003, r), Encoding.x264(crf))),
    "mottled": ((), _mottled),
    "uneven": ((), _uneven),
    "grain": ((7,), lambda c, r, sigma: as_video(c, synthetic_noise.grain(c, sigma / 255, r), Encoding.x264(17))),
    "analogue": ((6,), _analogue),
    "banded": ((3,), _banded),
    "rain": ((), lambda c, r: as_rgb(c, weather.rain(c, r))),
    "haze": ((), lambda c, r: as_rgb(c, weather.haze(c, r))),
    "white": ((), known_white),
    "mix": ((), mix),
    "raw": ((), _raw),
}
NAMES = tuple(_KINDS)
WEATHER = ("rain", "haze")


def degradation(text: str) -> Degrade:
    """The degradation written as a name and optional numbers in 8-bit units: `camera`, `gaussian:20`, `box:5:65`."""
    name, *given = text.split(":")
    require_choice("noise", name, _KINDS)
    defaults = _KINDS[name][0]
    try:
        numbers = tuple(map(float, given)) or defaults
    except ValueError:
        numbers = (-1,)
    if len(numbers) != len(defaults) or not all(0 < number < 1000 for number in numbers):
        raise UsageError(f"cannot read the noise '{text}'. Write it like '{':'.join(map(str, (name, *defaults)))}'.")
    return partial(_degrade, name, numbers)


def _degrade(name: str, numbers: tuple[float, ...], clip: Array, rng: Generator) -> Degraded:
    """By name, so that it can be pickled for a worker process."""
    return _KINDS[name][1](clip, rng, *numbers)
