"""Put a network's result back into the picture.

Only the *change* travels back through the colour conversion, so nothing else about the picture can shift.
"""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from vdenoise.media.picture import YUV_TO_RGB, Array, Picture
from vdenoise.media.spaces import QUIET_LUMA, Space, is_quiet, resample, split, yuv_planes
from vdenoise.noise.profile import NoiseProfile


@dataclass(frozen=True)
class Look:
    """How much to remove. Below 1 a strength blends with the input; above 1 the network is told of more noise."""

    strength: float = 1.0
    chroma_strength: float | None = None
    """By default the same as `strength`."""
    keep_grain: float = 0.0

    @property
    def chroma(self) -> float:
        return self.strength if self.chroma_strength is None else self.chroma_strength

    @property
    def changes_nothing(self) -> bool:
        return self.strength == self.chroma == 0

    def told(self, profile: NoiseProfile) -> NoiseProfile:
        return profile.scaled(max(1, self.strength), max(1, self.chroma))


def finish(picture: Picture, before: Array, after: Array, space: Space, look: Look, profile: NoiseProfile) -> Picture:
    """`picture` with the change from `before` to `after`, which are both packed in `space`."""
    luma, *chroma = split(after - before, space, picture.size)
    luma_share = min(1, look.strength) * (1 - look.keep_grain)
    luma *= luma_share
    if picture.colour in ("grey", "bayer"):
        return Picture((picture.planes[0] + luma,), picture.colour)
    planes = yuv_planes(picture)[1:]
    if all(np.ptp(plane) < 1e-5 for plane in planes):
        # Footage without colour must not gain any.
        chroma = [np.zeros_like(plane) for plane in planes]
    elif planes[0].shape != chroma[0].shape:
        is_finer = any(own > seen for own, seen in zip(planes[0].shape, chroma[0].shape, strict=True))
        chroma = [resample(change, planes[0].shape) for change in chroma]
        if is_finer:
            for change, plane, seen, share in zip(chroma, planes, before[4:], QUIET_LUMA, strict=True):
                noise = _noise_in(plane - resample(seen, plane.shape), look.told(profile).chroma)
                change -= noise
                if is_quiet(picture, space):
                    # This part of the luma's noise cancelled in packing, so the network never saw it.
                    luma += noise * (share * luma_share)
    u, v = (change * min(1, look.chroma) for change in chroma)
    changes = (luma, u, v) if picture.colour == "yuv" else tuple(luma + r[1] * u + r[2] * v for r in YUV_TO_RGB)
    return Picture(tuple(plane + change for plane, change in zip(picture.planes, changes, strict=True)), picture.colour)


def _noise_in(detail: Array, chroma_noise: float) -> Array:
    """The noisy part of chroma detail finer than 4:2:0, by a local Wiener filter that keeps sharp colour edges."""
    power = cv2.blur(detail * detail, (7, 7))
    floor = min(float(np.quantile(power[::4, ::4], 0.4)), (2.5 * chroma_noise) ** 2)
    return np.asarray(detail * np.minimum(1, np.square(2 * floor / (power + 1e-12))))
