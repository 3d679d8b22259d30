"""What cameras, tapes and editing do to noise. Noise and clips are (T, H, W, 3) float32 RGB."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.random import Generator

from vdenoise.data.synthetic_motion import smooth_field
from vdenoise.data.synthetic_noise import log_uniform
from vdenoise.media.picture import RGB_TO_YUV, YUV_TO_RGB, Array

Radii = tuple[float, float]
"""The sigmas of a Gaussian blur in pixels: along the rows, then down the columns."""


def _yuv_planes(noise: Array) -> list[Array]:
    yuv = cv2.transform(noise.reshape(-1, *noise.shape[2:]), RGB_TO_YUV)
    return [plane.reshape(noise.shape[:3]) for plane in cv2.split(yuv)]


def _as_rgb(planes: list[Array]) -> Array:
    yuv = cv2.merge([plane.reshape(-1, plane.shape[2]).astype(np.float32, copy=False) for plane in planes])
    return cv2.transform(yuv, YUV_TO_RGB).reshape(*planes[0].shape, 3)


def _blur(planes: Array, radii: Radii) -> Array:
    return np.stack([cv2.GaussianBlur(plane, (0, 0), radii[0], sigmaY=radii[1]) for plane in planes])


def _with_sigma(planes: Array, sigma: float) -> Array:
    return np.asarray(planes * np.float32(sigma / (planes.std() + 1e-9)))


def smoothed(noise: Array, rng: Generator) -> Array:
    """A camera's own noise reduction: it takes the fine noise, of chroma most, and leaves mottling."""
    radius = log_uniform(rng, 0.45, 2.2)
    chroma_radius = min(radius * log_uniform(rng, 1, 4), 7)
    luma, u, v = _yuv_planes(noise)
    fine_share = np.float32(rng.uniform(0, 0.35) * (rng.random() < 0.5))
    luma = _blur(luma, (radius, radius)) + fine_share * luma
    if rng.random() < 0.35:
        luma += np.float32(rng.uniform(0.3, 1.5)) * (luma - _blur(luma, (2 * radius, 2 * radius)))
    luma = _with_sigma(luma, log_uniform(rng, 1.2, 10) / 255)
    chroma = [_blur(plane, (chroma_radius, chroma_radius)) for plane in (u, v)]
    gain = np.float32(luma.std() * log_uniform(rng, 0.2, 1.3) / (chroma[0].std() + 1e-9))
    return _as_rgb([luma, chroma[0] * gain, chroma[1] * gain])


def left_at_edges(noise: Array, clip: Array, rng: Generator) -> Array:
    """A camera's adaptive noise reduction: it clears plain areas down to specks, and holds off at edges and texture."""
    luma, u, v = _yuv_planes(noise)
    threshold = np.float32((luma.std() * log_uniform(rng, 0.3, 1.6)) ** 2)
    least = np.float32(rng.uniform(0.05, 0.6))
    seen = _yuv_planes(clip)[0] + luma
    kept = np.zeros_like(luma)
    for radius, softness in ((0.8, rng.uniform(0.3, 1)), (1.6, 1)):
        smooth_seen, smooth_luma = (_blur(planes, (radius, radius)) for planes in (seen, luma))
        contrast = _blur(np.square(seen - smooth_seen), (radius, radius))
        share = least + (1 - least) * contrast / (contrast + threshold / np.float32(radius**2) + 1e-12)
        kept += (luma - smooth_luma) * share * np.float32(softness)
        seen, luma = smooth_seen, smooth_luma
    luma = luma + kept
    luma += np.float32(rng.uniform(0, 1.2)) * (luma - _blur(luma, (1.3, 1.3)))
    radius = log_uniform(rng, 0.8, 5)
    gain = np.float32(rng.uniform(0.5, 1.5))
    return _as_rgb([luma, *(_blur(plane, (radius, radius)) * gain for plane in (u, v))])


def blotches(shape: tuple[int, ...], sigma: float, rng: Generator) -> Array:
    """Broad noise, mostly of colour, over one or several octaves: what a camera's or a tape's filters cannot reach."""
    frames, height, width = shape[:3]
    finest = log_uniform(rng, 5, 36)
    slope = rng.uniform(0.4, 1.2)
    stretch = log_uniform(rng, 1, 3) if rng.random() < 0.2 else 1
    yuv = np.zeros((frames, height, width, 3), np.float32)
    for octave in range(rng.integers(1, 4)):
        spacing = min(finest * 2**octave, 80)
        knots = (int(height / spacing) + 3, int(width / spacing / stretch) + 3, 3)
        size = (round(knots[1] * spacing * stretch), round(knots[0] * spacing))
        for frame in yuv:
            field = cv2.resize(rng.standard_normal(knots, dtype=np.float32), size, interpolation=cv2.INTER_CUBIC)
            top, left = rng.integers(int(2 * spacing), size=2)
            frame += field[top : top + height, left : left + width] * np.float32(slope**octave)
    luma_share = 0 if rng.random() < 0.4 else log_uniform(rng, 0.1, 1)
    weights = np.array([luma_share, *rng.uniform(0.7, 1.3, 2)]) * sigma / yuv[0].std()
    return cv2.transform(yuv.reshape(-1, width, 3), YUV_TO_RGB * weights).reshape(yuv.shape)


def specks(noise: Array, rng: Generator) -> Array:
    """The noise with heavy tails, as where few photons arrive, or a camera's filter has missed the largest values."""
    size = np.abs(noise) * np.float32(1 / (noise[0].std() + 1e-9))
    return _with_sigma(noise * size.clip(0, 5) ** np.float32(rng.uniform(0.3, 1)), float(noise.std()))


def analogue(shape: tuple[int, ...], sigma: float, rng: Generator) -> Array:
    """Noise of a signal that was sent line by line, in which chroma has far less bandwidth than luma."""
    luma_radii = (log_uniform(rng, 0.5, 3.5), rng.uniform(0.1, 0.6))
    chroma_radii = (log_uniform(rng, 2, 20), log_uniform(rng, 0.3, 2))
    luma, u, v = rng.standard_normal((3, *shape[:3]), dtype=np.float32)
    chroma_sigma = sigma * log_uniform(rng, 0.3, 1.6)
    chroma = [_with_sigma(_blur(plane, chroma_radii), chroma_sigma * rng.uniform(0.8, 1.2)) for plane in (u, v)]
    return _as_rgb([_with_sigma(_blur(luma, luma_radii), sigma), *chroma])


def banding(shape: tuple[int, ...], sigma: float, rng: Generator) -> Array:
    """An offset for each row of each frame, or less often for each column, from a sensor's read-out."""
    frames, height, width = shape[:3]
    lines = (frames, height, 1) if rng.random() < 0.75 else (frames, 1, width)
    channels = 1 if rng.random() < 0.7 else 3
    offsets = rng.standard_normal((*lines, channels), dtype=np.float32)
    if rng.random() < 0.3:
        offsets += np.roll(offsets, 1, axis=(1, 2))
    return _with_sigma(offsets, sigma)


def column_pattern(shape: tuple[int, ...], sigma: float, rng: Generator) -> Array:
    """An offset for each column that stays from frame to frame. Amplifiers that serve columns in turn add a period."""
    width = shape[2]
    channels = 1 if rng.random() < 0.5 else 3
    offsets = rng.standard_normal((width, channels), dtype=np.float32)
    if rng.random() < 0.5:
        amplifiers = rng.standard_normal((rng.integers(2, 5), channels), dtype=np.float32)
        offsets += np.resize(amplifiers - amplifiers.mean(axis=0), offsets.shape) * np.float32(rng.uniform(0.5, 2))
    return _with_sigma(offsets, sigma)


def lingering(noise: Array, memory: float) -> Array:
    """The noise with the correlation `memory` from frame to frame, as a camera's temporal filter leaves it."""
    result = noise.copy()
    for t in range(1, len(result)):
        result[t] = memory * result[t - 1] + (1 - memory**2) ** 0.5 * noise[t]
    return result


def uneven_gain(size: tuple[int, int], rng: Generator) -> Array:
    """An (H, W, 1) gain on the noise: smooth, as from shading correction and tone mapping, or with a quiet part."""
    gain = np.ones((*size, 1), np.float32)
    is_smooth = rng.random() < 0.65
    if is_smooth:
        gain = np.exp(smooth_field(rng, size, rng.uniform(90, 350)).clip(-2, 2) * np.float32(rng.uniform(0.15, 0.5)))
    if not is_smooth or rng.random() < 0.3:
        gain[_region(size, rng)] *= 0 if rng.random() < 0.3 else log_uniform(rng, 0.03, 0.5)
    return gain


def _region(size: tuple[int, int], rng: Generator) -> Array:
    """A mask of bars at the sides, a box, or a blob such as a sky."""
    rows, columns = np.indices(size) / np.array(size)[:, None, None]
    across = rows if rng.random() < 0.5 else columns
    match rng.choice(["side", "bars", "box", "blob"]):
        case "side":
            mask = across < rng.uniform(0.2, 0.8)
        case "bars":
            mask = np.abs(across - 0.5) > rng.uniform(0.12, 0.4)
        case "box":
            mask = (np.abs(rows - rng.random()) < 0.3) & (np.abs(columns - rng.random()) < 0.25)
        case _:
            mask = smooth_field(rng, size, 120)[..., 0] > 0
    return np.asarray(~mask if rng.random() < 0.3 else mask)


def picture_area(frames: int, size: tuple[int, int], rng: Generator) -> Array:
    """A (T, H, W) mask of what holds footage: between bars, in a box, or a cut-out that may be small and may move."""
    if rng.random() < 0.4:
        return np.stack([_region(size, rng)] * frames)
    field = smooth_field(rng, size, rng.uniform(60, 200))[..., 0]
    cut_out = field > np.quantile(field[::8, ::8], rng.uniform(0.5, 0.92))
    velocity = rng.normal(0, 1, 2) * rng.choice([0, 1, 3])
    return np.stack([np.roll(cut_out, np.rint(velocity * time).astype(int), (0, 1)) for time in range(frames)])


def changing_gain(frames: int, rng: Generator) -> Array:
    """A (T, 1, 1, 1) gain that rises to one, or falls from it, at once or over several frames."""
    ramp = (np.arange(frames) - rng.uniform(-2, frames - 2)) / log_uniform(rng, 0.5, 14)
    least = 0 if rng.random() < 0.5 else rng.uniform(0.1, 0.6)
    gain = least + (1 - least) * ramp.clip(0, 1)
    return np.asarray(gain if rng.random() < 0.6 else gain[::-1], np.float32)[:, None, None, None]
