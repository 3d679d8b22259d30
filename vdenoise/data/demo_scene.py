"""A generated scene with texture, text and motion, for the demo and the synthetic benchmark."""

from __future__ import annotations

import cv2
import numpy as np

from vdenoise.data.synthetic_motion import smooth_field
from vdenoise.media.picture import Array


def _town(rng: np.random.Generator, height: int, width: int) -> Array:
    """Dusk over hills and houses, as (height, width, 3) in 0..1."""

    def fractal(largest: float) -> Array:
        return np.asarray(sum(smooth_field(rng, (height, width), max(1.5, largest / 2**k)) * 0.6**k for k in range(6)))

    down = np.linspace(0, 1, height, dtype=np.float32)[:, None, None]
    scene = (
        np.array([0.13, 0.2, 0.42]) + down * np.array([1.15, 0.55, -0.1]) + 0.05 * np.maximum(fractal(height / 3), 0)
    )
    for level, colour in ((0.48, (0.27, 0.24, 0.36)), (0.6, (0.16, 0.27, 0.2))):
        inside = np.clip((down - level - 0.04 * fractal(height / 2)[:1]) * height, 0, 1)
        scene += inside * (np.array(colour) * (1 + 0.16 * fractal(height / 14)) - scene)
    canvas = (scene.clip(0, 1) * 255).astype(np.uint8)
    unit = max(2, height // 45)
    left = 0
    while left < width:
        across, top = int(rng.integers(5, 10)) * unit, height - int(rng.integers(7, 15)) * unit
        wall = np.array([110, 72, 62]) * rng.uniform(0.5, 1.2) + rng.uniform(-12, 12, 3)
        cv2.rectangle(canvas, (left, top), (left + across, height), wall.tolist(), -1)
        canvas[top :: max(2, unit // 2), left : left + across] = wall * 0.8
        for y in range(top + unit, height, 2 * unit):
            for x in range(left + unit, left + across - unit, 2 * unit):
                light = (245, 205, 120) if rng.random() < 0.45 else (35, 42, 60)
                cv2.rectangle(canvas, (x, y), (x + unit * 3 // 4, y + unit), light, -1)
        left += across + int(rng.integers(0, 3)) * unit
    for text, row, size in (("vdenoise", 0.24, 1.5), ("texture, small print and motion", 0.32, 0.5)):
        origin = (width // 4, int(row * height))
        scale = size * height / 360
        cv2.putText(
            canvas,
            text,
            origin,
            cv2.FONT_HERSHEY_DUPLEX,
            scale,
            (240, 235, 225),
            max(1, round(scale * 1.5)),
            cv2.LINE_AA,
        )
    return np.asarray(cv2.GaussianBlur(canvas.astype(np.float32) / 255, (0, 0), 0.6))


def demo_scene(frames: int, size: tuple[int, int], seed: int = 0, *, pan: float = 1.3) -> Array:
    """A (T, H, W, 3) clip in 0..1: the camera pans `pan` pixels a frame while a striped balloon drifts past."""
    height, width = size
    town = _town(np.random.default_rng(seed), height + 4, width + int(pan * frames) + 4)
    ys, xs = np.mgrid[:height, :width].astype(np.float32)
    radius = max(2, height / 9)
    clip = []
    for t in range(frames):
        frame = cv2.remap(town, xs + np.float32(pan * t + 1), ys + 1, cv2.INTER_CUBIC)
        x, y = (
            (xs - (0.2 * width + 2.4 * pan * t) % width) / radius,
            (ys - height * (0.5 - 0.04 * np.sin(pan * t / 9))) / radius,
        )
        inside = np.clip((1 - np.hypot(x, y)) * radius, 0, 1)[..., None]
        stripes = np.tanh(3 * np.sin(9 * x / np.sqrt(np.maximum(1.1 - y * y, 0.1))))[..., None]
        balloon = (np.array([0.85, 0.55, 0.42]) + stripes * np.array([0.05, 0.3, 0.28])) * (0.85 - 0.2 * (x + y))[
            ..., None
        ]
        clip.append((frame + inside * (balloon - frame)).clip(0, 1).astype(np.float32))
    return np.stack(clip)
