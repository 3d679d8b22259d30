"""Generated images: dead leaves, stars, print, slats, grass, cartoons, plain walls and skies. All are 8-bit RGB."""

from __future__ import annotations

import string

import cv2
import numpy as np
from numpy.random import Generator

from vdenoise.data.synthetic_motion import smooth_field
from vdenoise.data.synthetic_noise import log_uniform
from vdenoise.media.picture import Array, to_uint8

_SIDE_PIXELS = 320


def _gradient(rng: Generator, brightness: float, contrast: float) -> Array:
    grey = smooth_field(rng, (_SIDE_PIXELS, _SIDE_PIXELS), rng.uniform(60, 300))
    tint = smooth_field(rng, (_SIDE_PIXELS, _SIDE_PIXELS), 200, 3) * 0.3 + rng.normal(0, 0.5, 3)
    return np.asarray(brightness + contrast * (grey + tint), np.float32)


def dead_leaves(rng: Generator, side: int = 384) -> Array:
    """An 8-bit RGB picture of overlapping shapes and text, with edges at every scale as in photographs."""
    canvas = np.empty((2 * side, 2 * side, 3), np.uint8)
    palette = np.clip(rng.uniform(30, 225, (12, 1)) + rng.normal(0, rng.uniform(8, 50), (12, 3)), 0, 255)
    canvas[:] = palette[0]
    for radius in np.sort(np.minimum(5 / np.sqrt(rng.random(int(rng.integers(60, 1500))) ** 1.6), side / 2))[::-1]:
        colour = np.clip(palette[rng.integers(12)] + rng.normal(0, 8), 0, 255).tolist()
        x, y = map(int, rng.integers(0, 2 * side, 2))
        reach = int(radius)
        if (shape := rng.random()) < 0.6:
            cv2.circle(canvas, (x, y), reach, colour, -1, cv2.LINE_AA)
        elif shape < 0.9:
            cv2.rectangle(canvas, (x, y), (x + 2 * reach, y + int(reach * rng.uniform(0.1, 2))), colour, -1)
        else:
            word = "".join(rng.choice(list(string.ascii_letters + string.digits), 7))
            cv2.putText(canvas, word, (x, y), cv2.FONT_HERSHEY_SIMPLEX, rng.uniform(0.6, 2), colour, 2, cv2.LINE_AA)
    return cv2.resize(canvas, (side, side), interpolation=cv2.INTER_AREA)


def stars(rng: Generator) -> Array:
    """Points of light on a dark ground, most of them faint, as in the night sky or under a microscope."""
    points = np.zeros((_SIDE_PIXELS, _SIDE_PIXELS), np.float32)
    count = int(log_uniform(rng, 100, 1500))
    rows, columns = rng.integers(_SIDE_PIXELS, size=(2, count))
    points[rows, columns] = log_uniform(rng, 0.03, 0.2) * rng.lognormal(0, 0.7, count)
    radius = rng.uniform(0.5, 1.5)
    light = cv2.GaussianBlur(points, (0, 0), radius) * (2 * np.pi * radius**2)
    return to_uint8(_gradient(rng, rng.uniform(0.04, 0.3), rng.uniform(0, 0.02)) + light[..., None])


def small_print(rng: Generator) -> Array:
    """Lines of small text, from bold to barely visible."""
    ink = np.zeros((2 * _SIDE_PIXELS, 2 * _SIDE_PIXELS), np.uint8)
    size = rng.uniform(0.45, 1.1)
    font = int(rng.choice([cv2.FONT_HERSHEY_SIMPLEX, cv2.FONT_HERSHEY_COMPLEX]))
    letters = list(string.ascii_letters + string.digits + " " * 12)
    for baseline in range(20, 2 * _SIDE_PIXELS, int(size * rng.uniform(32, 70))):
        cv2.putText(ink, "".join(rng.choice(letters, 90)), (0, baseline), font, size, (255,), 1, cv2.LINE_AA)
    coverage = cv2.resize(ink, (_SIDE_PIXELS, _SIDE_PIXELS), interpolation=cv2.INTER_AREA)[..., None] / 255
    paper = rng.uniform(0.1, 0.9)
    contrast = log_uniform(rng, 0.1, 1) * (-1 if paper > 0.4 else 1)
    return to_uint8(_gradient(rng, paper, 0.02) + contrast * coverage)


def slats(rng: Generator) -> Array:
    """Planks, blinds, steps or railings: long parallel lines that draw together with distance, many of them faint."""
    rows = 4 * _SIDE_PIXELS
    spacing = 4 * log_uniform(rng, 2.5, 20) * np.exp(np.linspace(-1, 1, rows) * rng.uniform(0, 1))
    slat, within = np.divmod(np.cumsum(1 / spacing), 1)
    shades = rng.normal(0, rng.uniform(0, 0.6), int(slat[-1]) + 1)
    gaps = rng.uniform(0.1, 0.5) * rng.lognormal(0, rng.uniform(0, 0.5), len(shades))
    profile = shades[slat.astype(int)] - (within < gaps[slat.astype(int)])
    lines = profile.reshape(_SIDE_PIXELS, 4).mean(axis=1)[:, None, None]
    wear = 1 + rng.uniform(0, 0.5) * smooth_field(rng, (_SIDE_PIXELS, _SIDE_PIXELS), rng.uniform(15, 100))
    grain = cv2.resize(rng.standard_normal((_SIDE_PIXELS, int(rng.integers(8, 80)))), (_SIDE_PIXELS, _SIDE_PIXELS))[
        ..., None
    ]
    texture = log_uniform(rng, 0.025, 0.3) * (lines * wear + rng.uniform(0, 0.4) * grain)
    image = to_uint8(_gradient(rng, rng.uniform(0.15, 0.8), rng.uniform(0, 0.06)) + texture)
    return image if rng.random() < 0.75 else np.ascontiguousarray(image.transpose(1, 0, 2))


def grass(rng: Generator) -> Array:
    """Blades, twigs, leaves or gravel, so fine and so faint that a small part of them looks like noise."""
    side = 2 * _SIDE_PIXELS
    length = log_uniform(rng, 1.5, 25)
    count = int(side**2 / (length + 3) * log_uniform(rng, 0.25, 1.2))
    headings = rng.normal(np.pi / 2, log_uniform(rng, 0.15, 3), count)
    roots = rng.random((count, 2)) * side
    tips = roots + np.stack([np.cos(headings), np.sin(headings)], axis=1) * length * rng.lognormal(0, 0.4, (count, 1))
    canvas = np.full((side, side), 128, np.uint8)
    thickness = int(rng.integers(1, 4))
    for blades in np.array_split(np.stack([roots, tips], axis=1).astype(np.int32), 40):
        cv2.polylines(canvas, list(blades), False, (float(np.clip(rng.normal(128, 45), 0, 255)),), thickness)
    fine = cv2.resize(canvas, (_SIDE_PIXELS, _SIDE_PIXELS), interpolation=cv2.INTER_AREA)[..., None].astype(np.float32)
    tufts = rng.uniform(0, 0.7) * smooth_field(rng, (_SIDE_PIXELS, _SIDE_PIXELS), rng.uniform(4, 25))
    patches = np.exp(rng.uniform(0, 0.5) * smooth_field(rng, (_SIDE_PIXELS, _SIDE_PIXELS), rng.uniform(30, 120)))
    texture = ((fine - fine.mean()) / fine.std() + tufts) * patches * rng.normal(1, 0.15, 3)
    return to_uint8(
        _gradient(rng, rng.uniform(0.15, 0.7), rng.uniform(0, 0.08)) + log_uniform(rng, 0.015, 0.12) * texture
    )


def cartoon(rng: Generator) -> Array:
    """A few shapes on a smooth ground: outlined, as in animation, or plain, as in a bare room."""
    canvas = to_uint8(_gradient(rng, rng.uniform(0.2, 0.8), rng.uniform(0, 0.12)))
    is_outlined = rng.random() < 0.5
    for _ in range(rng.integers(8, 50)):
        corners = rng.integers(_SIDE_PIXELS, size=2) + rng.normal(0, rng.uniform(8, 50), (rng.integers(3, 12), 2))
        shape = cv2.convexHull(corners.astype(np.int32))
        colour = np.clip(rng.uniform(30, 225) + rng.normal(0, 25, 3), 0, 255).tolist()
        cv2.fillConvexPoly(canvas, shape, colour, cv2.LINE_AA)
        if is_outlined:
            cv2.polylines(canvas, [shape], True, (20, 20, 20), 1, cv2.LINE_AA)
    return canvas


def sky(rng: Generator) -> Array:
    """Nothing but an even change of colour from one side to the other."""
    ends = rng.uniform(0, 1, (2, 1)) + rng.normal(0, rng.uniform(0, 0.1), (2, 3))
    down, across = np.indices((_SIDE_PIXELS, _SIDE_PIXELS)) / _SIDE_PIXELS - 0.5
    angle = rng.integers(4) * np.pi / 2 + rng.normal(0, 0.3)
    share = 0.5 + (across * np.cos(angle) + down * np.sin(angle)) * log_uniform(rng, 0.7, 3)
    return to_uint8(ends[0] + (ends[1] - ends[0]) * share.clip(0, 1)[..., None])


def generated_image(rng: Generator) -> Array:
    kinds = (dead_leaves, stars, small_print, slats, grass, cartoon, sky)
    return kinds[rng.choice(len(kinds), p=[0.13, 0.15, 0.08, 0.24, 0.22, 0.12, 0.06])](rng)
