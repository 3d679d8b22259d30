"""Clips made from still pictures, with motion like a camera's and like its subjects'."""

from __future__ import annotations

import string
from collections.abc import Callable

import cv2
import numpy as np
from numpy.random import Generator

from vdenoise.media.picture import Array


def smooth_field(rng: Generator, size: tuple[int, int], spacing: float, channels: int = 1) -> Array:
    """Random (H, W, channels) values of deviation about 1 that vary over `spacing` pixels."""
    knots = (int(size[0] / spacing) + 2, int(size[1] / spacing) + 2, channels)
    field = cv2.resize(rng.standard_normal(knots, dtype=np.float32), size[::-1], interpolation=cv2.INTER_CUBIC)
    return field.reshape(*size, channels)


def dead_leaves(rng: Generator, side: int = 384) -> Array:
    """An 8-bit RGB picture of overlapping shapes and text, with edges at every scale as in photographs."""
    canvas = np.empty((2 * side, 2 * side, 3), np.uint8)
    palette = np.clip(rng.uniform(30, 225, (12, 1)) + rng.normal(0, rng.uniform(8, 50), (12, 3)), 0, 255)
    canvas[:] = palette[0]
    for radius in np.sort(np.minimum(5 / np.sqrt(rng.random(int(rng.integers(60, 1500))) ** 1.6), side / 2))[::-1]:
        colour = np.clip(palette[rng.integers(12)] + rng.normal(0, 8), 0, 255).tolist()
        (x, y), reach = map(int, rng.integers(0, 2 * side, 2)), int(radius)
        if (shape := rng.random()) < 0.6:
            cv2.circle(canvas, (x, y), reach, colour, -1, cv2.LINE_AA)
        elif shape < 0.9:
            cv2.rectangle(canvas, (x, y), (x + 2 * reach, y + int(reach * rng.uniform(0.1, 2))), colour, -1)
        else:
            word = "".join(rng.choice(list(string.ascii_letters + string.digits), 7))
            cv2.putText(canvas, word, (x, y), cv2.FONT_HERSHEY_SIMPLEX, rng.uniform(0.6, 2), colour, 2, cv2.LINE_AA)
    return cv2.resize(canvas, (side, side), interpolation=cv2.INTER_AREA)


def _layer(photo: Array, rng: Generator, frames: int, size: tuple[int, int], *, cut_out: bool, pace: float) -> Array:
    """A photo drifting, zooming, turning and bending, as (T, H, W, 3), with a mask as a fourth channel if `cut_out`."""
    if (shrink := rng.uniform(0.45, 1.5)) < 1:
        photo = cv2.resize(photo, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA)
    if cut_out:
        shape = smooth_field(rng, (photo.shape[0], photo.shape[1]), rng.uniform(25, 110)) - rng.uniform(0, 0.9)
        photo = np.concatenate([photo, np.clip(shape * rng.uniform(2e3, 1e4), 0, 255).astype(np.uint8)], axis=2)
    ys, xs = np.mgrid[: size[0], : size[1]].astype(np.float32)
    grid = np.stack([xs - size[1] / 2, ys - size[0] / 2], axis=-1)
    centre = rng.uniform(0.2, 0.8, 2) * photo.shape[1::-1]
    velocity = rng.normal(0, 1, 2) * pace * rng.choice([0.3, 1.5, 3, 6])
    shake = rng.normal(0, 1, (frames, 2)) * pace * rng.choice([0, 0.3, 1])
    zoom, turn = rng.normal(0, 0.008, 2) * pace * rng.choice([0.2, 1, 2])
    bend = smooth_field(rng, size, rng.uniform(30, 120), 2) * np.float32(pace * rng.choice([0, 0.2, 0.5, 1]))
    turbulence = pace * rng.uniform(0.1, 1.2) * (rng.random() < 0.3)
    if rng.random() < (0.3 if cut_out else 0.08):
        # Water, leaves and flames: no flow follows them, and yet they are not noise.
        turbulence = pace * rng.uniform(1.5, 7)
    magnify = rng.uniform(1, 1.6) if rng.random() < 0.3 else 1.0
    angle = rng.normal(0, 0.2)
    blur = _motion_blur(velocity * rng.uniform(0.1, 0.6)) if rng.random() < 0.35 else None
    rendered = []
    for index in range(frames):
        time = index - frames / 2
        cos, sin = np.array([np.cos(angle + turn * time), np.sin(angle + turn * time)]) * np.exp(zoom * time) / magnify
        x, y = centre + (velocity * time + shake[index]) / magnify
        position = cv2.transform(grid, np.array([[cos, -sin, x], [sin, cos, y]])) + bend * np.float32(time)
        if turbulence:
            bend += smooth_field(rng, size, 40, 2) * np.float32(turbulence * 0.1)
            position += smooth_field(rng, size, rng.uniform(6, 20), 2) * np.float32(turbulence)
        frame = cv2.remap(photo, position, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT)
        rendered.append(frame if blur is None else cv2.filter2D(frame, -1, blur))
    return np.stack(rendered).astype(np.float32) / 255


def _motion_blur(travel: Array) -> Array:
    reach = int(np.abs(travel).max() / 2) + 2
    ys, xs = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    kernel = sum(
        np.exp(-2.5 * ((xs - s * travel[0]) ** 2 + (ys - s * travel[1]) ** 2)) for s in np.linspace(-0.5, 0.5, 9)
    )
    return np.asarray(kernel / np.sum(kernel), np.float32)


def animate(pick: Callable[[], Array], rng: Generator, frames: int, size: tuple[int, int]) -> Array:
    """A (T, H, W, 3) clip in 0..1: a background and up to two cut-out layers, each an 8-bit photo from `pick`."""
    clip = _layer(pick(), rng, frames, size, cut_out=False, pace=float(rng.random() > 0.12))
    for _ in range(rng.choice(3, p=[0.45, 0.4, 0.15])):
        layer = _layer(pick(), rng, frames, size, cut_out=True, pace=1)
        clip += (layer[..., :3] - clip) * layer[..., 3:]
    if rng.random() < 0.25:
        flicker = np.cumsum(rng.normal(0, rng.uniform(0.002, 0.02), frames)).astype(np.float32)
        clip *= 1 + flicker[:, None, None, None] * (1 + smooth_field(rng, size, 60))
    return np.asarray(clip.clip(0, 1))
