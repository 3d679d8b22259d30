"""Noise for training and benchmarks. Clips are (T, H, W, 3) float32 RGB, nominally in 0..1."""

from __future__ import annotations

from collections.abc import Callable

import cv2
import numpy as np
from numpy.random import Generator

from vdenoise.media.picture import Array


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _normal(rng: Generator, shape: tuple[int, ...]) -> Array:
    return rng.standard_normal(shape, dtype=np.float32)


def _each(clip: Array, change: Callable[[Array], Array]) -> Array:
    return np.stack([change(frame) for frame in clip])


def mosaic(clip: Array) -> Array:
    """What an RGGB sensor samples: (..., H, W, 3) to (..., H, W)."""
    sampled = clip[..., 1].copy()
    sampled[..., ::2, ::2], sampled[..., 1::2, 1::2] = clip[..., ::2, ::2, 0], clip[..., 1::2, 1::2, 2]
    return np.asarray(sampled)


def demosaic(plane: Array, *, edge_aware: bool = False) -> Array:
    """An RGGB mosaic with values in -2..2, as RGB."""
    method = cv2.COLOR_BayerRGGB2RGB_EA if edge_aware else cv2.COLOR_BayerRGGB2RGB
    coded = np.clip(plane * 16384 + 32768.5, 0, 65535).astype(np.uint16)
    return np.asarray(cv2.cvtColor(coded, method), np.float32) / 16384 - 2


def gaussian(clip: Array, sigma: float, rng: Generator) -> Array:
    """White noise, neither clipped nor rounded."""
    return clip + _normal(rng, clip.shape) * np.float32(sigma)


def poisson(clip: Array, scale: float, rng: Generator) -> Array:
    """Photon noise of variance `scale` times the signal."""
    return np.asarray(rng.poisson(np.maximum(clip, 0) / scale) * scale, np.float32)


def box(clip: Array, size: int, sigma: float, rng: Generator) -> Array:
    """White noise of this `sigma`, averaged over squares of `size`."""
    return np.asarray(clip + _each(_normal(rng, clip.shape), lambda f: cv2.blur(f, (size, size))) * np.float32(sigma))


def demosaicked(clip: Array, scale: float, rng: Generator) -> Array:
    """Photon noise on a mosaic, then demosaicked."""
    return _each(poisson(mosaic(clip), scale, rng), lambda f: demosaic(f, edge_aware=True))


def streaks(clip: Array, sigma: float, rng: Generator, *, length: tuple[int, int] = (1, 25)) -> Array:
    """Grey noise smeared over `length` (rows, columns), as from tape or a sensor's row amplifiers."""
    noise = _each(_normal(rng, clip.shape[:3]), lambda f: cv2.blur(f, length[::-1]))
    return np.asarray(clip + noise[..., None] * np.float32(sigma * np.sqrt(length[0] * length[1])))


def impulses(clip: Array, share: float, rng: Generator) -> Array:
    """A `share` of the pixels turned black or white."""
    draw = rng.random((*clip.shape[:3], 1), dtype=np.float32)
    return np.where(draw < share, (draw < share / 2).astype(np.float32), clip)


def sensor(linear: Array, shot: float, read: float, rng: Generator) -> Array:
    """Poisson-Gaussian noise of variance shot * signal + read**2."""
    return gaussian(poisson(linear, shot, rng), read, rng)


def camera(clip: Array, shot: float, read: float, rng: Generator, *, varied: bool = False) -> Array:
    """Shot and read noise on a Bayer sensor, demosaicked and gamma encoded.

    `varied` adds what differs between cameras: white balance, a colour matrix, sharpening and scaling.
    """
    gamma = rng.uniform(1.9, 2.5) if varied else 2.2
    linear = np.maximum(clip, 0) ** np.float32(gamma)
    gains = np.ones(3, np.float32)
    if varied and rng.random() < 0.5:
        gains[::2] = rng.uniform(1, 2.3, 2)
    noise = _normal(rng, clip.shape[:3]) * np.sqrt(np.float32(shot) * mosaic(linear / gains) + np.float32(read**2))
    edge_aware = varied and rng.random() < 0.3
    noise = _each(noise, lambda f: demosaic(f, edge_aware=edge_aware)) * gains
    if varied:
        noise = _process(noise, rng)
    return np.asarray(np.clip(linear + noise, 0, 1) ** np.float32(1 / gamma))


def small_sensor(clip: Array, rng: Generator) -> Array:
    """A phone's sensor at a high gain, developed with no noise reduction.

    The noise is clipped at black, and then raised by the white balance, the colour matrix and a steep tone curve.
    """
    gamma, contrast = np.float32(rng.uniform(2, 2.6)), np.float32(rng.uniform(0, 0.8))
    saturation = rng.uniform(1.1, 2)
    linear = np.maximum(clip, 0) ** gamma
    gains = np.array([rng.uniform(1.1, 2.4), 1, rng.uniform(1.3, 2.8)], np.float32)
    signal = np.maximum(mosaic(_saturate(linear, 1 / saturation) / gains), 0)
    shot = log_uniform(rng, 2e-4, 2e-2)
    read = shot**0.9 * log_uniform(rng, 0.3, 2.5)
    noise = _normal(rng, signal.shape) * np.sqrt(np.float32(shot) * signal + np.float32(read**2))
    if rng.random() < 0.5:
        noise = np.maximum(noise, -signal)
    noise *= mosaic(np.broadcast_to(gains, clip.shape[1:]))
    developed = _each(noise, _demosaic_by_differences if rng.random() < 0.7 else demosaic)
    noisy = np.clip(linear + _saturate(developed, saturation), 0, 1) ** (1 / gamma)
    # An S-shaped tone curve is steepest in the mid-tones.
    return np.asarray(clip + (noisy - clip) * (1 + contrast * (4 * clip * (1 - clip) - 0.5)))


def _demosaic_by_differences(plane: Array) -> Array:
    """Red and blue are filled in by their differences from green, so that all three share their finest detail."""
    green = demosaic(plane, edge_aware=True)[..., 1]
    return np.asarray(green[..., None] + demosaic(plane - green))


def _saturate(noise: Array, amount: float) -> Array:
    matrix = (np.eye(3) * amount + (1 - amount) / 3).astype(np.float32)
    return _each(noise, lambda f: cv2.transform(f, matrix))


def _enlarge(noise: Array, factor: float) -> Array:
    height, width = noise.shape[1:3]
    part = noise[:, : int(height / factor) + 1, : int(width / factor) + 1]
    return _each(part, lambda f: cv2.resize(f, (width, height), interpolation=cv2.INTER_CUBIC))


def _process(noise: Array, rng: Generator) -> Array:
    """What a camera's processor does to the noise after demosaicking."""
    if rng.random() < 0.4:
        noise = _saturate(noise, rng.uniform(0.2, 1.6))
    if rng.random() < 0.4:
        sharpening = np.float32(rng.uniform(-0.9, 1))
        radius = rng.uniform(0.6, 1.4)
        noise = noise + sharpening * (noise - _each(noise, lambda f: cv2.GaussianBlur(f, (0, 0), radius)))
    if rng.random() < 0.15:
        noise = _enlarge(noise, rng.uniform(1.1, 2.5))
    if rng.random() < 0.2:
        # In-camera chroma filtering leaves coarse colour blotches.
        blotches = _enlarge(_normal(rng, noise.shape), rng.uniform(4, 14))
        noise = noise + (blotches - _saturate(blotches, 0)) * np.float32(noise.std() * rng.uniform(0.1, 0.6))
    return noise


def grain(clip: Array, sigma: float, rng: Generator) -> Array:
    """Film-like grain of a random size, from grey to fully coloured, often strongest in the mid-tones."""
    radius = log_uniform(rng, 0.35, 3.2)
    noise = _each(_normal(rng, clip.shape), lambda f: cv2.GaussianBlur(f, (0, 0), radius))
    noise = _saturate(noise, float(np.clip(rng.uniform(-0.3, 1.3), 0, 1)))
    noise *= np.float32(sigma / noise.std())
    if rng.random() < 0.5:
        noise *= np.maximum(1.2 - np.float32(rng.uniform(0.5, 1.6)) * np.abs(clip - np.float32(rng.random())), 0.2)
    return np.asarray(clip + noise)
