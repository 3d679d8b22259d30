"""Measures of quality. Pictures are compared in their own planes, with a peak of 1."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import cv2
import numpy as np

from vdenoise.data.roundtrip import i420_arguments, stored_i420
from vdenoise.errors import VdenoiseError
from vdenoise.media.picture import Array, Picture
from vdenoise.media.spaces import unshuffle
from vdenoise.media.video.ffmpeg import run_ffmpeg


def _errors(result: Picture, clean: Picture) -> Array:
    return np.concatenate([(a - b).ravel() for a, b in zip(result.planes, clean.planes, strict=True)])


def psnr(result: Picture, clean: Picture) -> float:
    """From one mean squared error over all of a frame's samples. Equal pictures get 100 dB."""
    return float(-10 * np.log10(max(np.square(_errors(result, clean)).mean(dtype=np.float64), 1e-10)))


def _plane_ssim(a: Array, b: Array) -> float:
    def mean(x: Array) -> Array:
        return cv2.GaussianBlur(x, (11, 11), 1.5)

    mean_a, mean_b = mean(a), mean(b)
    product, squares = mean_a * mean_b, mean_a**2 + mean_b**2
    index = (
        (2 * product + 1e-4)
        * (2 * (mean(a * b) - product) + 9e-4)
        / ((squares + 1e-4) * (mean(a * a + b * b) - squares + 9e-4))
    )
    return float((index[5:-5, 5:-5] if min(index.shape) > 10 else index).mean(dtype=np.float64))


def ssim(result: Picture, clean: Picture) -> float:
    """Wang et al.'s, with an 11x11 Gaussian window of width 1.5, over planes weighted by size; a mosaic has four."""
    first, second = (tuple(unshuffle(p.planes[0])) if p.colour == "bayer" else p.planes for p in (result, clean))
    return float(
        np.average([_plane_ssim(a, b) for a, b in zip(first, second, strict=True)], weights=[a.size for a in first])
    )


def flicker(results: Sequence[Picture], cleans: Sequence[Picture]) -> float:
    """How much the error changes from frame to frame: the mean absolute change, in 8-bit units."""
    changes = [np.abs(b - a).mean() for a, b in pairwise(map(_errors, results, cleans))]
    return float(np.mean(changes) * 255) if changes else 0.0


def vmaf(results: Sequence[Picture], cleans: Sequence[Picture]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        inputs: list[object] = []
        for name, pictures in (("result", results), ("clean", cleans)):
            frames = np.stack([stored_i420(picture) for picture in pictures])
            frames.tofile(path := Path(folder, name))
            inputs += [*i420_arguments(frames[0]), "-i", path]
        log = run_ffmpeg(*inputs, "-lavfi", "libvmaf", "-f", "null", "-").stderr.decode(errors="replace")
    if not (score := re.search(r"VMAF score: ([\d.]+)", log)):
        raise VdenoiseError(f"ffmpeg could not compute VMAF: {log.strip().splitlines()[-1]}")
    return float(score[1])
