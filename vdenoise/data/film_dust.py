"""Dust for a clip, and things that belong to the scene and only look like dust. Clips are (T, H, W) luma in 0..1."""

from __future__ import annotations

from collections.abc import Callable

import cv2
import numpy as np
from numpy.random import Generator

from vdenoise.data.synthetic_motion import smooth_field
from vdenoise.data.synthetic_noise import log_uniform
from vdenoise.media.picture import Array

_FINE = 2
"""Shapes are drawn at this many times the size, and then shrunk."""


def _drawn(size: tuple[int, ...], draw: Callable[[Array], object], softness: float) -> Array:
    canvas = np.zeros((size[0] * _FINE, size[1] * _FINE), np.uint8)
    draw(canvas)
    small = cv2.resize(canvas, size[::-1], interpolation=cv2.INTER_AREA).astype(np.float32) / 255
    return cv2.GaussianBlur(small, (0, 0), softness)


def _stroke(canvas: Array, points: Array, width: float, shade: int = 255) -> None:
    path = np.rint(np.asarray(points) * _FINE).astype(np.int32)
    cv2.polylines(canvas, [path], False, (shade,), max(1, round(width * _FINE)))


def _ellipse(canvas: Array, centre: Array, sides: Array, angle: float, shade: int = 255) -> None:
    cv2.ellipse(canvas, ((centre * _FINE).tolist(), (sides * _FINE).tolist(), angle), (shade,), -1)


def _speck(canvas: Array, rng: Generator, scale: float) -> None:
    """A speck, a ragged blotch, a hair, or a tape's dropout."""
    place = rng.random(2) * canvas.shape[::-1] / _FINE
    shade = int(rng.integers(70, 256))
    kind = rng.random()
    if kind < 0.55:
        _ellipse(
            canvas, place, log_uniform(rng, 1.5, 10) * scale * rng.uniform(0.4, 1.2, 2), rng.uniform(0, 180), shade
        )
    elif kind < 0.72:
        size = log_uniform(rng, 3, 30) * scale
        for _ in range(rng.integers(2, 8)):
            _ellipse(
                canvas, place + rng.normal(0, size / 4, 2), size * rng.uniform(0.2, 0.7, 2), rng.uniform(0, 180), shade
            )
    elif kind < 0.96:
        headings = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.normal(rng.normal(0, 0.2), rng.uniform(0.05, 0.6), 12))
        steps = np.column_stack([np.cos(headings), np.sin(headings)]) * log_uniform(rng, 0.6, 8) * scale
        _stroke(canvas, place + np.cumsum(steps, axis=0), log_uniform(rng, 0.6, 2.5) * scale, shade)
    else:
        _stroke(canvas, place + np.array([[0, 0], [log_uniform(rng, 6, 70), 0]]), rng.uniform(1, 2), shade)


def with_dust(clip: Array, rng: Generator) -> Array:
    count, scale, softness = log_uniform(rng, 2, 14), log_uniform(rng, 0.8, 1.8), log_uniform(rng, 0.35, 1.5)
    dark_share = rng.choice([0.05, 0.5, 0.95])
    opacity = rng.uniform(0.5, 1)
    result = clip.copy()
    for frame in result:
        for level, share in ((rng.uniform(0, 0.15), dark_share), (rng.uniform(0.85, 1), 1 - dark_share)):

            def draw(canvas: Array, specks: int = rng.poisson(count * share)) -> None:
                for _ in range(specks):
                    _speck(canvas, rng, scale)

            frame += (level - frame) * _drawn(frame.shape, draw, softness) * opacity
    return result


def with_fine_dust(clip: Array, rng: Generator) -> Array:
    """Many specks of a pixel or two, and short hairs, a few times as strong as grain."""
    count = log_uniform(rng, 3, 16)
    softness = rng.uniform(0.4, 0.9)
    result = clip.copy()
    contrast = log_uniform(rng, 25, 110) / 255 * rng.choice([-1, -1, 1])

    def draw(canvas: Array) -> None:
        for place in rng.random((rng.poisson(count), 2)) * clip.shape[:0:-1]:
            length = rng.normal(0, rng.choice([0.7, 0.7, 5]), 2)
            _stroke(canvas, np.array([place, place + length]), rng.uniform(0.8, 1.6), int(rng.integers(140, 256)))

    for frame in result:
        frame += contrast * _drawn(frame.shape, draw, softness)
    return result.clip(0, 1)


def _with_balls(clip: Array, rng: Generator) -> None:
    """Or birds, or hands: blurred by their speed, and sometimes turning."""
    for _ in range(rng.integers(1, 4)):
        size = log_uniform(rng, 3, 28)
        level = rng.choice([rng.random(), rng.uniform(0.8, 1)])
        velocity = rng.normal(0, 1, 2) * min(22, size * log_uniform(rng, 0.6, 3))
        place = rng.random(2) * clip.shape[:0:-1] - velocity * len(clip) / 2
        pull = rng.normal(0, 1.5, 2)
        exposure = rng.uniform(0, 0.6)
        softness = rng.uniform(0.5, 1.8)
        for frame in clip:
            trail = np.array([place, place + velocity * exposure])
            width = size * rng.uniform(0.85, 1.15)
            cover = _drawn(frame.shape, lambda canvas: _stroke(canvas, trail, width), softness)  # noqa: B023
            frame += (level - frame) * cover / (1 + exposure * np.linalg.norm(velocity) / size / 2)
            place, velocity = place + velocity, velocity * (-1 if rng.random() < 0.08 else 1) + pull


def _with_lamps(clip: Array, rng: Generator) -> None:
    """At night. They move, and flash or dim as things pass before them."""
    clip *= rng.uniform(0.2, 0.7)
    count = int(rng.integers(3, 16))
    softness = rng.uniform(0.6, 1.6)
    places = rng.random((count, 2)) * clip.shape[:0:-1]
    sizes = np.exp(rng.uniform(0.5, 2.2, count))
    velocities = rng.normal(0, 1, (count, 2)) * rng.choice([0, 2, 5, 10], (count, 1))
    for frame in clip:
        shades = np.where(rng.random(count) < 0.5, 255, rng.integers(40, 256, count)).tolist()

        def draw(canvas: Array, places: Array = places, shades: list[int] = shades) -> None:
            for place, size, shade in zip(places, sizes, shades, strict=True):
                _ellipse(canvas, place, np.array([size, size]), 0, shade)

        cores = _drawn(frame.shape, draw, softness)
        frame += cores + cv2.GaussianBlur(cores, (0, 0), 4) * 0.6
        places = places + velocities + rng.normal(0, 0.5, (count, 2))


def _with_figure(clip: Array, rng: Generator) -> None:
    """A drawn body whose thin limbs are somewhere else in each frame."""
    if rng.random() < 0.6:
        clip[:] = rng.uniform(0.3, 0.9) + rng.choice([0, 0.2]) * (clip - 0.5)
    centre = rng.uniform(0.25, 0.75, 2) * clip.shape[:0:-1]
    radius = rng.uniform(10, 32)
    pen = rng.uniform(1, 3.5)
    velocity = rng.normal(0, 4, 2)
    directions = rng.uniform(0, 2 * np.pi, rng.integers(3, 8))
    skin = rng.uniform(0.2, 1)
    ink = rng.choice([rng.uniform(0, 0.2), rng.random()])
    swing = rng.uniform(0.2, 1)
    circle = np.column_stack([function(np.linspace(0, 2 * np.pi, 24)) for function in (np.cos, np.sin)])
    for frame in clip:
        centre = centre + velocity + rng.normal(0, 2, 2)
        lines = [centre + radius * circle]
        for direction in directions:
            turns = direction + np.cumsum([0, *rng.normal(0, swing, 3)])
            bones = np.column_stack([np.cos(turns), np.sin(turns)]) * radius * np.array([[1], [0.8], [0.6], [0.3]])
            lines.append(centre + np.cumsum(bones, axis=0))

        def outline(canvas: Array, lines: list[Array] = lines) -> None:
            for line in lines:
                _stroke(canvas, line, pen)

        def body(canvas: Array, centre: Array = centre) -> None:
            _ellipse(canvas, centre, np.full(2, 2 * radius), 0)

        for level, draw in ((skin, body), (ink, outline)):
            frame += (level - frame) * _drawn(frame.shape, draw, 0.4)


def _with_glints(clip: Array, rng: Generator) -> None:
    """On water or wet leaves: many, close together, and on the brighter ripples."""
    size = clip.shape[1:]
    grain = (log_uniform(rng, 0.7, 3), log_uniform(rng, 0.6, 1.5))
    area = (smooth_field(rng, size, 70)[..., 0] + rng.uniform(-0.3, 1)).clip(0, 1)
    rarity = rng.uniform(1.5, 2.6)
    memory = rng.uniform(0, 0.7)
    waves = np.zeros(size, np.float32)
    for frame in clip:
        fresh = cv2.GaussianBlur(rng.standard_normal(size, np.float32), (0, 0), grain[0], sigmaY=grain[1])
        waves = memory * waves + np.sqrt(1 - memory**2) * fresh / fresh.std()
        frame += area * (0.025 * waves + 0.5 * (waves - rarity).clip(0))


_LOOKALIKES = ((_with_figure, 0.18), (_with_lamps, 0.12), (_with_glints, 0.08), (_with_balls, 0.25))


def with_lookalikes(clip: Array, rng: Generator) -> Array:
    result = clip.copy()
    for add, share in _LOOKALIKES:
        if rng.random() < share:
            add(result, rng)
    return result.clip(0, 1)
