"""Named degradations: each turns a clean RGB clip into matching clean and degraded pictures."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from vdenoise.errors import UsageError, require_choice
from vdenoise.media.collection import CRVD_NOISE, CRVD_SENSOR
from vdenoise.media.picture import Array, Picture
from vdenoise.media.roundtrip import compress, from_i420, to_i420
from vdenoise.noise import synth, weather
from vdenoise.noise.stabilise import SensorNoise


@dataclass(frozen=True)
class Degraded:
    """A clip before and after. `sigma` (0..1) is set when the noise is white and a model may be told so."""

    clean: list[Picture]
    noisy: list[Picture]
    sigma: float | None = None


Degrade = Callable[[Array, Generator], Degraded]


def as_rgb(clean: Array, noisy: Array, sigma: float | None = None) -> Degraded:
    return Degraded([Picture.from_rgb(f) for f in clean], [Picture.from_rgb(f) for f in noisy], sigma)


def as_video(clean: Array, noisy: Array, crf: float | None = None, preset: str = "medium") -> Degraded:
    """Both clips as an 8-bit 4:2:0 file holds them; the noisy one through x264 if `crf` is given."""
    even = np.s_[:, : clean.shape[1] // 2 * 2, : clean.shape[2] // 2 * 2]
    stored = [to_i420(frame.clip(0, 1)) for frame in noisy[even]]
    if crf is not None:
        stored = compress(stored, crf, preset=preset)
    return Degraded([from_i420(to_i420(frame)) for frame in clean[even]], [from_i420(frame) for frame in stored])


def _mix(clip: Array, rng: Generator) -> Degraded:
    """What cameras, scanners and encoders deliver, clean video included."""
    if rng.random() < 0.25:
        clip = (clip ** np.float32(rng.uniform(1, 1.6))) * np.float32(rng.uniform(0.25, 0.9))
    kind = rng.choice(["clean", "told", "white", "grain", "camera"], p=[0.12, 0.08, 0.18, 0.14, 0.48])
    if kind == "clean":
        # Clean video has mostly been compressed, and is still to be left alone.
        stored = as_video(clip, clip, rng.uniform(16, 28) if rng.random() < 0.5 else None).noisy
        return Degraded(stored, stored)
    if kind == "told":
        return _white(clip, rng)
    if kind == "white":
        noisy = synth.gaussian(clip, rng.uniform(2, 42) / 255, rng)
    elif kind == "grain":
        noisy = synth.grain(clip, synth.log_uniform(rng, 2, 20) / 255, rng)
    else:
        shot = synth.log_uniform(rng, 3e-4, 2e-2)
        noisy = synth.camera(clip, shot, shot**0.85 * synth.log_uniform(rng, 0.2, 2), rng, varied=True)
    if rng.random() < 0.06:
        clip, noisy = (np.repeat(c.mean(axis=-1, keepdims=True), 3, axis=-1) for c in (clip, noisy))
    crf = rng.uniform(13, 28) if rng.random() < (0.3 if kind == "white" else 0.5) else None
    return as_video(clip, noisy, crf, str(rng.choice(["veryfast", "medium", "medium"])))


def _white(clip: Array, rng: Generator) -> Degraded:
    sigma = rng.uniform(5, 55) / 255
    return as_rgb(clip, synth.gaussian(clip, sigma, rng), sigma)


def _raw(clip: Array, rng: Generator) -> Degraded:
    """Undo tone curve, gamma, colour correction and white balance (Brooks et al. 2019), then add sensor noise."""
    linear = (0.5 - np.sin(np.arcsin(1 - 2 * clip.clip(0, 1)) / 3)) ** 2.2
    saturation = rng.uniform(0.5, 0.9)
    linear = linear * saturation + linear.mean(axis=-1, keepdims=True) * (1 - saturation)
    gains = synth.log_uniform(rng, 0.15, 1.3) / np.array([rng.uniform(1, 2.4), 1, rng.uniform(1, 2.2)])
    clean = synth.mosaic(linear * gains).clip(0, 1).astype(np.float32)
    shot = synth.log_uniform(rng, 1e-4, 2e-2)
    truth = SensorNoise(shot, shot**0.85 * synth.log_uniform(rng, 0.15, 1))
    noisy = np.minimum(synth.sensor(clean, truth.shot, truth.read, rng), 1)
    return as_raw(clean, noisy, SensorNoise(shot * rng.uniform(0.9, 1.2), truth.read * rng.uniform(0.8, 1.25)))


def crvd_noise(iso: int) -> SensorNoise:
    (a, b), span = CRVD_NOISE[iso], CRVD_SENSOR.white - CRVD_SENSOR.black[0]
    return SensorNoise(a / span, b**0.5 / span)


def as_raw(clean: Array, noisy: Array, noise: SensorNoise) -> Degraded:
    """Two (T, H, W) clips of RGGB mosaics, stabilised for `noise`."""
    first, second = ([Picture((noise.stabilise(frame),), "bayer") for frame in clip] for clip in (clean, noisy))
    return Degraded(first, second, noise.sigma)


_KINDS: dict[str, tuple[tuple[float, ...], Callable[..., Degraded]]] = {
    "gaussian": ((30,), lambda c, r, sigma: as_rgb(c, synth.gaussian(c, sigma / 255, r), sigma / 255)),
    "poisson": ((8,), lambda c, r, scale: as_rgb(c, synth.poisson(c, scale / 255, r))),
    "box": ((3, 40), lambda c, r, size, sigma: as_rgb(c, synth.box(c, max(1, int(size)), sigma / 255, r))),
    "demosaicked": ((4,), lambda c, r, scale: as_rgb(c, synth.demosaicked(c, scale / 255, r))),
    "rows": ((12,), lambda c, r, sigma: as_rgb(c, synth.streaks(c, sigma / 255, r))),
    "columns": ((12,), lambda c, r, sigma: as_rgb(c, synth.streaks(c, sigma / 255, r, length=(9, 1)))),
    "impulse": ((2,), lambda c, r, percent: as_rgb(c, synth.impulses(c, percent / 100, r))),
    "camera": ((), lambda c, r: as_video(c, synth.camera(c, 0.004, 0.006, r))),
    "compressed": ((20,), lambda c, r, crf: as_video(c, synth.camera(c, 0.004, 0.006, r), crf)),
    "rain": ((), lambda c, r: as_rgb(c, weather.rain(c, r))),
    "haze": ((), lambda c, r: as_rgb(c, weather.haze(c, r))),
    "white": ((), _white),
    "mix": ((), _mix),
    "raw": ((), _raw),
}
NAMES = tuple(_KINDS)


def degradation(text: str) -> Degrade:
    """The degradation written as a name and optional numbers in 8-bit units: `camera`, `gaussian:20`, `box:5:65`."""
    name, *given = text.split(":")
    require_choice("noise", name, _KINDS)
    defaults, apply = _KINDS[name]
    try:
        numbers = tuple(map(float, given)) or defaults
    except ValueError:
        numbers = (-1,)
    if len(numbers) != len(defaults) or not all(0 < number < 1000 for number in numbers):
        raise UsageError(f"cannot read the noise '{text}'. Write it like '{':'.join(map(str, (name, *defaults)))}'.")
    return lambda clip, rng: apply(clip, rng, *numbers)
