"""Put a network's result back into the picture.

Only the *change* travels back through the colour conversion, so nothing else about the picture can shift.
"""

from __future__ import annotations

from typing import Any

import cv2
import numpy as np

from vdenoise.engine.analysis import AnalysedFrame
from vdenoise.engine.brightness import without_drift
from vdenoise.engine.strength import Strength, strengthened
from vdenoise.media.picture import YUV_TO_RGB, Array, Picture
from vdenoise.media.spaces import MEAN_LUMA, Space, resample, split, yuv_planes
from vdenoise.noise.profile import BANDS, chroma_sigma, luma_sigma


def finish(
    picture: Picture,
    frame: AnalysedFrame[Any],
    result: Array,
    space: Space,
    strength: Strength,
    *,
    holds_brightness: bool,
) -> Picture:
    """`picture` with the change from `frame.packed` to `result`, which is packed in `space` too."""
    if not np.ptp(frame.packed[:, ::7], axis=(1, 2)).any() and not any(map(np.ptp, picture.planes)):
        # A blank frame has no noise, and must not take on the network's rounding.
        return picture
    luma, *chroma = _changes(picture, frame, result, space, strength)
    if holds_brightness:
        luma = without_drift(luma, frame.noise[BANDS.index("luma_broad")])
        chroma = [without_drift(change, frame.noise[BANDS.index("chroma_broad")], subsampling=2) for change in chroma]
    to_picture = 1 / frame.value_range.gain
    luma_share = min(1, strength.luma) * (1 - strength.keep_grain)
    luma *= luma_share * to_picture
    if picture.colour in ("grey", "bayer"):
        return Picture((picture.planes[0] + luma,), picture.colour)
    chroma = [change * to_picture for change in chroma]
    planes = yuv_planes(picture)[1:]
    if all(np.ptp(plane) < 1e-5 * to_picture for plane in planes):
        # Footage without colour must not gain any.
        chroma = [np.zeros_like(plane) for plane in planes]
    elif planes[0].shape != chroma[0].shape:
        is_finer = any(own > seen for own, seen in zip(planes[0].shape, chroma[0].shape, strict=True))
        chroma = [resample(change, planes[0].shape) for change in chroma]
        if is_finer:
            sigma = frame.profile.chroma * max(1, strength.chroma) * to_picture
            for change, plane, seen, share in zip(chroma, planes, frame.packed[4:], MEAN_LUMA, strict=True):
                noise = _noise_in(plane - resample(seen * to_picture, plane.shape), sigma)
                change -= noise
                if frame.mean_luma:
                    # This part of the luma's noise cancelled in packing, so the network never saw it.
                    luma += noise * (share * luma_share)
    u, v = (change * min(1, strength.chroma) for change in chroma)
    changes = (luma, u, v) if picture.colour == "yuv" else tuple(luma + r[1] * u + r[2] * v for r in YUV_TO_RGB)
    return Picture(tuple(plane + change for plane, change in zip(picture.planes, changes, strict=True)), picture.colour)


def _changes(
    picture: Picture, frame: AnalysedFrame[Any], result: Array, space: Space, strength: Strength
) -> list[Array]:
    """The change to luma, then to chroma at the resolution of `space`, with what a strength above 1 adds."""
    luma, *chroma = split(result - frame.packed, space, picture.size)
    # Neighbouring samples of a mosaic differ in colour, so no filter may mix them.
    if max(strength.luma, strength.chroma) <= 1 or space == "bayer":
        return [luma, *chroma]
    noisy_luma, *noisy_chroma = split(frame.packed, space, picture.size)
    return [
        strengthened(noisy_luma, luma, luma_sigma(frame.noise), strength.luma),
        *(
            strengthened(plane, change, chroma_sigma(frame.noise), strength.chroma)
            for plane, change in zip(noisy_chroma, chroma, strict=True)
        ),
    ]


def _noise_in(detail: Array, chroma_noise: float) -> Array:
    """The noisy part of chroma detail finer than 4:2:0, by a local Wiener filter that keeps sharp colour edges."""
    power = cv2.blur(detail * detail, (7, 7))
    floor = min(float(np.quantile(power[::4, ::4], 0.4)), (2.5 * chroma_noise) ** 2)
    return np.asarray(detail * np.minimum(1, np.square(2 * floor / (power + 1e-20))))
