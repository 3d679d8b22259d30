"""Small grey clips in 8-bit units, and what the bundled weights make of them."""

import cv2
import numpy as np

from tests.support.models import engine
from vdenoise.media.picture import Picture

SIZE = (128, 192)


def shapes(frames, pan=1):
    """Grey discs on a smooth ground, in 8-bit units."""
    rng, (height, width) = np.random.default_rng(5), SIZE
    image = np.tile(np.linspace(80, 150, width + pan * frames, dtype="f4"), (height, 1))
    for x, y, radius, grey in rng.integers((0, 0, 8, 50), (width, height, 26, 200), (10, 4)).tolist():
        cv2.circle(image, (x, y), radius, grey, -1)
    image = cv2.GaussianBlur(image, (0, 0), 0.9)
    return np.stack([image[:, pan * t : pan * t + width] for t in range(frames)])


def white(shape, sigma):
    return np.random.default_rng(0).normal(0, 1, shape) * sigma


def denoised(clip, preset="fast", **settings):
    frames = (Picture(((frame / 255).astype("f4"),), "grey") for frame in clip)
    return np.stack([result.planes[0] * 255 for result in engine(None, preset, **settings).denoise_pictures(frames)])


def rms(error):
    return np.sqrt(np.mean(np.square(error)))


def blurred(clip, sigma):
    return np.stack([cv2.GaussianBlur(frame, (0, 0), sigma) for frame in clip])


def texture(width, seed=7, size=SIZE):
    """Of sigma 1, with details about so many pixels wide."""
    (plane,) = blurred(np.random.default_rng(seed).normal(size=(1, *size)), width)
    return plane / plane.std()


def share(part, whole):
    """How much of `whole` there is in `part`."""
    return np.sum(part * whole) / np.sum(whole * whole)
