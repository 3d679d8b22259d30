"""Clips made from still images, with motion like a camera's and like its subjects'."""

from __future__ import annotations

from collections.abc import Callable

import cv2
import numpy as np
from numpy.random import Generator

from vdenoise.data.particles import with_particles
from vdenoise.media.picture import Array

_TRIPOD_SHARE = 0.18
_FIXED_BACKGROUND_SHARE = 0.18
_SLOW_SHARE = 0.2
_CREEPING_SHARE = 0.08
"""Of the scenes. Motion too slow for any flow smears a long average, unless the network notices it."""
_RUSHING_SHARE = 0.2
_PARTICLES_SHARE = 0.28
_FAINT_SHARE = 0.15
"""Of the layers, which are mostly transparent, as shadows, smoke and reflections are. Those ghost most easily."""
_PAUSING_SHARE = 0.15
"""Of the layers, which stand still for a part of the clip."""
_FINE_TEXTURE_SHARE = 0.5
"""Of the fixed backgrounds."""
_MOST_FRAMES_OF_BEND = 7
"""A layer bends to and fro, since bending on through a long clip would fold it."""


def smooth_field(rng: Generator, size: tuple[int, int], spacing: float, channels: int = 1) -> Array:
    """Random (H, W, channels) values of sigma about 1 that vary over `spacing` pixels."""
    knots = (int(size[0] / spacing) + 2, int(size[1] / spacing) + 2, channels)
    field = cv2.resize(rng.standard_normal(knots, dtype=np.float32), size[::-1], interpolation=cv2.INTER_CUBIC)
    return field.reshape(*size, channels)


def _framed(photo: Array, rng: Generator) -> Array:
    """The photo from a random distance and slope, and sometimes sharpened as cameras do."""
    across = down = min(1, rng.uniform(0.35, 1.5))
    # Roads, water and decks are seen at a slant, which draws their texture out into level streaks.
    if (slant := rng.random()) < 0.25:
        down /= rng.uniform(1.5, 7)
    elif slant < 0.3:
        across /= rng.uniform(1.5, 5)
    size = (max(8, round(photo.shape[1] * across)), max(8, round(photo.shape[0] * down)))
    photo = cv2.resize(photo, size, interpolation=cv2.INTER_AREA)
    if rng.random() < 0.3:
        amount = rng.uniform(0.3, 1.3)
        photo = cv2.addWeighted(photo, 1 + amount, cv2.GaussianBlur(photo, (0, 0), rng.uniform(0.6, 1.2)), -amount, 0)
    return photo


def _fine_texture(rng: Generator, size: tuple[int, int]) -> Array:
    """An (H, W, 3) texture like that of plaster or cloth, which one frame cannot tell from noise.

    Photographs have little of it. A network that has seen none wipes it out, however many frames show it.
    """
    white = rng.standard_normal((*size, 3), dtype=np.float32)
    texture = cv2.GaussianBlur(white[..., :1] + np.float32(rng.random()) * white, (0, 0), rng.uniform(0.3, 0.9))
    return np.asarray(texture * np.float32(rng.uniform(0.7, 4) / 255 / texture.std()))


def _layer(photo: Array, rng: Generator, frames: int, size: tuple[int, int], *, cut_out: bool, pace: float) -> Array:
    """A photo drifting, zooming, turning and bending, as (T, H, W, 3), with a mask as a fourth channel if `cut_out`."""
    photo = _framed(photo, rng)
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
    parallax = np.zeros_like(bend)
    if pace and rng.random() < _RUSHING_SHARE:
        velocity = velocity + rng.normal(0, 1, 2) * [14, 5]
        # Seen from a moving vehicle, the near side of the ground passes faster than the far side.
        nearness = grid @ rng.normal(0, 0.7, 2) / size[0] + 0.15 * smooth_field(rng, size, rng.uniform(15, 80))[..., 0]
        parallax += nearness[..., None] * velocity * rng.random() * min(1, 10 / frames)
    turbulence = pace * rng.uniform(0.1, 1.2) * (rng.random() < 0.3)
    if rng.random() < (0.3 if cut_out else 0.08):
        # Water, leaves and flames: no flow follows them, and yet they are not noise.
        turbulence = pace * rng.uniform(1.5, 7)
    # Most video is softer than a photograph.
    magnify = rng.choice([1, 1 + 1.5 * rng.random() ** 2, rng.uniform(1.3, 2.8)], p=[0.6, 0.2, 0.2])
    # Cameras are mostly held level. Without level lines in the picture, a network takes them all for row noise.
    angle = rng.normal(0, rng.choice([0.003, 0.03, 0.2]))
    blur = _motion_blur(velocity * rng.uniform(0.1, 0.6)) if rng.random() < 0.35 else None
    times = np.arange(frames) - frames / 2
    if rng.random() < _PAUSING_SHARE:
        times = (np.minimum if rng.random() < 0.3 else np.maximum)(times, rng.uniform(times[0], times[-1]))
    rendered = []
    for index in range(frames if pace else 1):
        time = times[index]
        bent = _MOST_FRAMES_OF_BEND * np.sin(time / _MOST_FRAMES_OF_BEND)
        cos, sin = np.array([np.cos(angle + turn * time), np.sin(angle + turn * time)]) * np.exp(zoom * time) / magnify
        x, y = centre + (velocity * time + shake[index]) / magnify
        position = (
            cv2.transform(grid, np.array([[cos, -sin, x], [sin, cos, y]]))
            + bend * np.float32(bent)
            + parallax * np.float32(time)
        )
        if turbulence:
            bend += smooth_field(rng, size, 40, 2) * np.float32(turbulence * 0.1)
            position += smooth_field(rng, size, rng.uniform(6, 20), 2) * np.float32(turbulence)
        frame = cv2.remap(photo, position, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT)
        rendered.append(frame if blur is None else cv2.filter2D(frame, -1, blur))
    return np.stack(rendered if pace else rendered * frames).astype(np.float32) / 255


def _motion_blur(travel: Array) -> Array:
    reach = int(np.abs(travel).max() / 2) + 2
    ys, xs = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    kernel = sum(
        np.exp(-2.5 * ((xs - s * travel[0]) ** 2 + (ys - s * travel[1]) ** 2)) for s in np.linspace(-0.5, 0.5, 9)
    )
    return np.asarray(kernel / np.sum(kernel), np.float32)


def animate(pick: Callable[[], Array], rng: Generator, frames: int, size: tuple[int, int], scenes: int = 1) -> Array:
    """A (T, H, W * scenes, 3) clip in 0..1: scenes of `size` side by side, made of 8-bit photos from `pick`."""
    # An encoder freezes noise most when nothing in the frame moves.
    on_tripod = rng.random() < _TRIPOD_SHARE
    return np.concatenate([_scene(pick, rng, frames, size, on_tripod) for _ in range(scenes)], axis=2)


def _scene(pick: Callable[[], Array], rng: Generator, frames: int, size: tuple[int, int], on_tripod: bool) -> Array:
    """A background, up to two cut-out layers, and sometimes rain or the like."""
    is_fixed = on_tripod or rng.random() < _FIXED_BACKGROUND_SHARE
    pace = float(rng.choice([0.05, 0.3, 1], p=[_CREEPING_SHARE, _SLOW_SHARE, 1 - _CREEPING_SHARE - _SLOW_SHARE]))
    clip = _layer(pick(), rng, frames, size, cut_out=False, pace=0 if is_fixed else pace)
    if is_fixed and rng.random() < _FINE_TEXTURE_SHARE:
        clip += _fine_texture(rng, size)
    for _ in range(rng.choice(3, p=[0.48, 0.39, 0.13])):
        layer = _layer(pick(), rng, frames, size, cut_out=True, pace=pace)
        opacity = rng.uniform(0.03, 0.3) if rng.random() < _FAINT_SHARE else 1
        clip += (layer[..., :3] - clip) * (layer[..., 3:] * np.float32(opacity))
    if rng.random() < _PARTICLES_SHARE:
        clip = with_particles(clip, rng)
    if rng.random() < 0.2:
        flicker = np.cumsum(rng.normal(rng.normal(0, 0.003), rng.uniform(0, 0.02), frames)).astype(np.float32)
        clip *= 1 + flicker[:, None, None, None] * (1 + smooth_field(rng, size, 60))
    return np.asarray(clip.clip(0, 1))
