"""A clean clip beside its degraded copy, both as a file of some kind would hold them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from vdenoise.data.roundtrip import Encoding, compress, from_i420, to_i420
from vdenoise.media.picture import Array, Picture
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


def as_video(clean: Array, noisy: Array, encoding: Encoding | None = None) -> Degraded:
    """Both clips as an 8-bit 4:2:0 file holds them; the noisy one compressed too, if an `encoding` is given."""
    even = np.s_[:, : clean.shape[1] // 2 * 2, : clean.shape[2] // 2 * 2]
    stored = [to_i420(frame.clip(0, 1)) for frame in noisy[even]]
    if encoding:
        stored = compress(stored, encoding)
    return Degraded([from_i420(to_i420(frame)) for frame in clean[even]], [from_i420(frame) for frame in stored])


def as_raw(clean: Array, noisy: Array, noise: SensorNoise) -> Degraded:
    """Two (T, H, W) clips of RGGB mosaics, stabilised for `noise`."""
    first, second = ([Picture((noise.stabilise(frame),), "bayer") for frame in clip] for clip in (clean, noisy))
    return Degraded(first, second, noise.sigma)
