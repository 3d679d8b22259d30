"""Rain, snow and sparks as a part of the scene: they are new in every frame, and yet they are not noise."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.random import Generator

from vdenoise.data.synthetic_noise import log_uniform
from vdenoise.media.picture import Array

_FRACTION_BITS = 3
"""OpenCV draws between pixels when its coordinates have this many bits after the point."""


def with_particles(clip: Array, rng: Generator) -> Array:
    """A (T, H, W, 3) clip in 0..1, behind one of the three kinds."""
    kind = rng.choice(["rain", "snow", "sparks"], p=[0.65, 0.2, 0.15])
    size = np.array(clip.shape[2:0:-1])
    count = max(1, round(log_uniform(rng, 2e-4, 3e-3) * size.prod()))
    if kind == "rain":
        headings = rng.normal(np.pi / 2, 0.35) + rng.normal(0, rng.uniform(0, 0.08), count)
        lengths = log_uniform(rng, 7, 45) * rng.lognormal(0, 0.2, count)
        steps = lengths * rng.uniform(1.5, 5)
    else:
        headings = rng.uniform(0, 2 * np.pi) + rng.normal(0, 0.4 if kind == "snow" else 1.5, count)
        steps = log_uniform(rng, 2, 25) * rng.lognormal(0, 0.5, count)
        lengths = steps * rng.uniform(0.1, 0.6)
    directions = np.stack([np.cos(headings), np.sin(headings)], axis=1)
    starts = rng.random((count, 2)) * size
    shades = rng.integers(110, 256, count).tolist()
    thickness = int(rng.integers(1, 4)) if kind == "snow" else 1
    softness = rng.uniform(0.35, 1.1)
    contrast = log_uniform(rng, 0.06, 0.5)
    tint = np.array([1, rng.uniform(0.5, 0.9), rng.uniform(0.1, 0.6)] if kind == "sparks" else [1, 1, 1], np.float32)
    if kind != "sparks" and rng.random() < 0.15:
        # Against a bright sky, drops and insects are dark.
        tint = -tint
    result = clip.copy()
    for time, frame in enumerate(result):
        heads = (starts + directions * (steps * time)[:, None]) % size
        ends = np.stack([heads, heads - directions * lengths[:, None]], axis=1) * 2**_FRACTION_BITS
        canvas = np.zeros(frame.shape[:2], np.uint8)
        for (head, tail), shade in zip(ends.astype(int).tolist(), shades, strict=True):
            cv2.line(canvas, head, tail, (shade,), thickness, cv2.LINE_AA, _FRACTION_BITS)
        frame += cv2.GaussianBlur(canvas.astype(np.float32), (0, 0), softness)[..., None] * (tint * (contrast / 255))
    return result
