"""The noise maps of a page, all on one scale."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import cv2
import numpy as np

from vdenoise.media.heat import heat_map
from vdenoise.media.picture import Array, to_uint8
from vdenoise.noise.profile import luma_sigma
from vdenoise.noise.verdict import verdict, visible_level
from vdenoise.pipeline.frames import Denoised
from vdenoise.preview.display import displayed
from vdenoise.preview.moments import NOISIEST
from vdenoise.preview.page import png_url
from vdenoise.preview.stretches import Stretch


class CropNoise(NamedTuple):
    sigmas: Array
    """Of the luma noise at each pixel, in 8-bit units."""
    removed: float
    """Its `visible_level`."""


def noise_of(result: Denoised, stretch: Stretch) -> CropNoise:
    assert result.noise is not None
    sigmas = luma_sigma(result.noise) * 255
    if stretch.clip.transform.by_field:
        sigmas = sigmas[: max(1, len(sigmas) // 2)]
    gain = stretch.clip.transform.gain
    view = displayed(stretch.clip.transform)
    removed = visible_level(view(result.frame.picture()), view(result.picture()))
    return CropNoise(cv2.resize(sigmas * gain, result.picture().size[::-1])[stretch.crop], removed)


def _coloured(shares: Array) -> str:
    return png_url(to_uint8(heat_map(shares, shares.shape[1], shares.shape[0]).interleaved()))


def add_noise_maps(shown: list[dict[str, Any]], maps: list[CropNoise]) -> dict[str, Any]:
    """Give each moment its map, and return their scale: its colours, and the sigma at its top."""
    most = max(1, math.ceil(max(sigmas.max() for sigmas, _ in maps)))
    for moment, (sigmas, removed) in zip(shown, maps, strict=True):
        mean = round(float(sigmas.mean()), 1)
        moment["noise"] = {"image": _coloured(sigmas / most), "mean": mean, "verdict": verdict(removed)}
    # Moments are chosen by a rough measure of noise, which the map may overrule.
    noisiest = max(shown, key=lambda moment: moment["noise"]["mean"])
    if shown[0]["title"] == NOISIEST and noisiest is not shown[0]:
        shown[0]["title"], noisiest["title"] = "Plain area", f"{noisiest['title']}, noisiest"
    return {"most": most, "colours": _coloured(np.linspace(0, 1, 256, dtype=np.float32)[None])}
