"""Synthetic rain and haze. Clips are (T, H, W, 3) float32 RGB in 0..1."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.random import Generator

from vdenoise.media.picture import Array


def rain(clip: Array, rng: Generator) -> Array:
    """Bright streaks that fall in one direction and are new in every frame."""
    length = int(rng.integers(5, 14)) * 2 + 1
    angle = rng.uniform(-0.5, 0.5)
    centre, reach = length // 2, np.array([np.sin(angle), np.cos(angle)]) * (length // 2)
    line = np.zeros((length, length), np.uint8)
    start, end = (centre - reach).round().astype(int), (centre + reach).round().astype(int)
    cv2.line(line, start.tolist(), end.tolist(), (255,), 1, cv2.LINE_AA)
    kernel = cv2.GaussianBlur(line.astype(np.float32), (0, 0), rng.uniform(0.4, 0.9))
    kernel *= rng.uniform(0.3, 0.8) / kernel.max()
    density = rng.uniform(0.001, 0.005)
    draws = rng.random(clip.shape[:3], dtype=np.float32)
    drops = np.where(draws < density, 0.3 + 0.7 * draws / density, 0).astype(np.float32)
    streaks = np.stack([cv2.filter2D(frame, -1, kernel) for frame in drops]).clip(0, 1)[..., None]
    return np.asarray(clip + streaks * (1 - clip), np.float32)


def haze(clip: Array, rng: Generator) -> Array:
    """Atmospheric scattering: the scene fades into a bright veil over a smooth depth."""
    height, width = clip.shape[1:3]
    knots = rng.standard_normal((height // 160 + 2, width // 160 + 2), dtype=np.float32)
    depth = cv2.resize(knots, (width, height), interpolation=cv2.INTER_CUBIC)
    transmission = np.exp(-rng.uniform(0.4, 1.0) * (1 + 0.15 * depth)).clip(0.2, 1)[..., None]
    veil = rng.uniform(0.75, 0.95) + rng.uniform(-0.02, 0.02, 3)
    return np.asarray(clip * transmission + veil * (1 - transmission), np.float32)
