"""The training mix: a wide family of what cameras, scanners, tapes and encoders deliver, clean video included."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.random import Generator

from vdenoise.data import artefacts, synthetic_noise
from vdenoise.data.pairs import Degraded, as_rgb, as_video
from vdenoise.data.roundtrip import Encoding
from vdenoise.data.synthetic_noise import log_uniform
from vdenoise.media.picture import Array, Picture

_SOURCES = {
    "none": 0.07,
    "known white": 0.03,
    "beyond white": 0.01,
    "white": 0.08,
    "camera": 0.22,
    "phone": 0.12,
    "smoothed": 0.17,
    "adaptive": 0.11,
    "grain": 0.13,
    "tape": 0.06,
}
_CODECS = {"x264": 0.6, "x265": 0.18, "vp9": 0.04, "mpeg2": 0.11, "jpeg": 0.07}
_GREY_SHARE = 0.1
_GREY_FILM_SHARE = 0.35
_COLUMN_SHARE = 0.11
_BLOTCH_SHARE = 0.24
_CLEAN_REPAIR = 0.35
"""The share of an encoder's error that is to be mended in video that had no noise. Such video is mostly left alone,
but no network can always tell it from faint noise under heavy compression, so the two must not be opposites."""


def _choose(shares: dict[str, float], rng: Generator) -> str:
    return str(rng.choice(list(shares), p=list(shares.values())))


def known_white(clip: Array, rng: Generator) -> Degraded:
    """The papers' protocol: unclipped white noise, whose sigma the model is told."""
    sigma = rng.uniform(5, 55) / 255
    return as_rgb(clip, synthetic_noise.gaussian(clip, sigma, rng), sigma)


def mix(clip: Array, rng: Generator) -> Degraded:
    clip = _exposed(clip, rng)
    source = _choose(_SOURCES, rng)
    if source == "known white":
        return known_white(clip, rng)
    if source == "beyond white":
        return _beyond_white(clip, rng)
    if source == "none":
        return _clean(clip, rng)
    clip, noise = _edited(clip, _processed(_noise(source, clip, rng), source, rng), rng)
    if rng.random() < (_GREY_FILM_SHARE if source == "grain" else _GREY_SHARE):
        clip, noise = (np.repeat(array[..., 1:2], 3, axis=-1) for array in (clip, noise))
    if rng.random() < (0.3 if source in ("white", "phone") else 0.62):
        return as_video(clip, clip + noise, random_encoding(rng))
    if rng.random() < (0.7 if source == "phone" else 0.3):
        return as_rgb(clip, np.rint((clip + noise).clip(0, 1) * 255) / 255)
    return as_video(clip, clip + noise)


def random_encoding(rng: Generator) -> Encoding:
    """From archive quality down to that of streaming, sometimes with a keyframe inside the clip."""
    keyframes = int(rng.integers(3, 16)) if rng.random() < 0.25 else 250
    match _choose(_CODECS, rng):
        case "x264":
            options = {"crf": f"{rng.uniform(13, 29):.1f}", "preset": str(rng.choice(["veryfast", "fast", "medium"]))}
            if rng.random() < 0.25:
                options |= {"tune": "zerolatency"} if rng.random() < 0.5 else {"bf": "0"}
            return Encoding("libx264", options, keyframes)
        case "x265":
            return Encoding("libx265", {"crf": f"{rng.uniform(15, 28):.1f}", "preset": "veryfast"}, keyframes)
        case "vp9":
            return Encoding("libvpx-vp9", {"crf": str(rng.integers(15, 40)), "b": "0", "cpu-used": "5"}, keyframes)
        case "mpeg2":
            quantiser = str(rng.integers(2, 8))
            options = {"qmin": quantiser, "qmax": quantiser, "bf": str(rng.integers(3))}
            return Encoding("mpeg2video", options, min(keyframes, 12))
        case _:
            quantiser = str(rng.integers(1, 7))
            return Encoding("mjpeg", {"qmin": quantiser, "qmax": quantiser, "strict": "-1"}, 1)


def _exposed(clip: Array, rng: Generator) -> Array:
    """Noisy footage is often dim and flat."""
    if rng.random() < 0.4:
        clip = clip ** np.float32(rng.uniform(1, 1.6)) * np.float32(rng.uniform(0.25, 0.95))
        clip += np.float32(rng.uniform(0, 0.05))
    return clip


def _beyond_white(clip: Array, rng: Generator) -> Degraded:
    """Floating point holds light far beyond white, with noise that nothing has clipped."""
    clip = clip * np.float32(rng.uniform(1, 5))
    return as_rgb(clip, synthetic_noise.gaussian(clip, log_uniform(rng, 2, 30) / 255, rng))


def _clean(clip: Array, rng: Generator) -> Degraded:
    if rng.random() < 0.15:
        return as_rgb(clip, clip)
    pair = as_video(clip, clip, random_encoding(rng) if rng.random() < 0.5 else None)
    targets = [
        Picture(tuple(n + _CLEAN_REPAIR * (c - n) for c, n in zip(clean.planes, noisy.planes, strict=True)), "yuv")
        for clean, noisy in zip(pair.clean, pair.noisy, strict=True)
    ]
    return Degraded(targets, pair.noisy)


def _noise(source: str, clip: Array, rng: Generator) -> Array:
    if source == "white":
        noise = synthetic_noise.gaussian(np.zeros_like(clip), rng.uniform(2, 40) / 255, rng)
        # Monochrome sensors and editors' noise filters put the same noise in all three channels.
        return np.repeat(noise[..., :1] * np.float32(0.6), 3, axis=-1) if rng.random() < 0.25 else noise
    if source == "grain":
        return np.asarray(synthetic_noise.grain(clip, log_uniform(rng, 2, 18) / 255, rng) - clip)
    if source == "tape":
        return artefacts.analogue(clip.shape, log_uniform(rng, 1.5, 12) / 255, rng)
    if source == "phone":
        return np.asarray(synthetic_noise.small_sensor(clip, rng) - clip)
    shot = log_uniform(rng, 2e-4, 2e-2)
    noise = synthetic_noise.camera(clip, shot, shot**0.85 * log_uniform(rng, 0.2, 2), rng, varied=True) - clip
    if source == "adaptive":
        return artefacts.left_at_edges(noise, clip, rng)
    return artefacts.smoothed(noise, rng) if source == "smoothed" else noise


def _processed(noise: Array, source: str, rng: Generator) -> Array:
    if rng.random() < 0.08:
        noise = artefacts.specks(noise, rng)
    if rng.random() < _BLOTCH_SHARE:
        sigma = min(float(noise[0].std()) * log_uniform(rng, 0.1, 1.6), 7 / 255)
        broad = artefacts.blotches(noise.shape, sigma, rng)
        noise = noise + (artefacts.lingering(broad, rng.uniform(0.2, 0.85)) if rng.random() < 0.4 else broad)
    if source != "grain" and rng.random() < 0.1:
        noise = noise + artefacts.banding(noise.shape, float(noise.std()) * log_uniform(rng, 0.1, 0.6), rng)
    if source == "camera" and rng.random() < _COLUMN_SHARE:
        noise = noise + artefacts.column_pattern(noise.shape, float(noise.std()) * log_uniform(rng, 0.1, 0.5), rng)
    if rng.random() < {"smoothed": 0.5, "adaptive": 0.25}.get(source, 0.07):
        noise = artefacts.lingering(noise, rng.uniform(0.2, 0.8))
    if rng.random() < 0.25:
        noise = noise * artefacts.uneven_gain((noise.shape[1], noise.shape[2]), rng)
    return noise


def _edited(clip: Array, noise: Array, rng: Generator) -> tuple[Array, Array]:
    """Fades, changes of gain, black bars, cut-outs and quiet sides."""
    if rng.random() < 0.07:
        gain = artefacts.changing_gain(len(clip), rng)
        noise = noise * gain
        if rng.random() < 0.5:
            clip = clip * gain
    if rng.random() < 0.12:
        is_picture = artefacts.picture_area(len(clip), (clip.shape[1], clip.shape[2]), rng)[..., None]
        clip = np.where(is_picture, clip, _ground(clip, rng))
        noise = noise * is_picture
    return clip, noise


def _ground(clip: Array, rng: Generator) -> Array:
    """What an editor puts around footage: black, a plain colour, or a blurred copy."""
    if (kind := rng.random()) < 0.65:
        return np.asarray(rng.random(3) * (kind < 0.15), np.float32)
    radius = rng.uniform(4, 14)
    return np.stack([cv2.GaussianBlur(frame, (0, 0), radius) for frame in clip])
