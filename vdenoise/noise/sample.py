"""Measure an area that the user knows to be featureless. All that varies in it, but for a slope, is noise."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np

from vdenoise.errors import UsageError
from vdenoise.media.frames import VideoInfo
from vdenoise.media.geometry import part_of, stored_box, to_shown
from vdenoise.media.picture import Array, Picture
from vdenoise.media.spaces import resample, yuv_planes
from vdenoise.options.values import Area, SampledNoise

LEAST_SIDE = 32
"""In pixels: twice the width of the broadest detail."""
_CLIPPED_SHARE = 0.2
_PICTURE_SIGMA = 7.0
"""In 8-bit levels. What varies this much, and is either coarse or the same in the next frame, is picture."""
_EDGE_SIGMA = 4.0
_EDGE_KURTOSIS = 6.5
"""Noise is equally strong all over an area, and has a kurtosis near 3. Edges are few and strong."""


def haar_details(plane: Array, width: int) -> Array:
    """The three directions of detail that is `width` samples wide, at every place. White noise keeps its sigma."""
    half = width // 2
    means = cv2.blur(plane, (half, half), anchor=(0, 0))[: len(plane) - half + 1, : plane.shape[1] - half + 1] * half
    a, b, c, d = means[:-half, :-half], means[:-half, half:], means[half:, :-half], means[half:, half:]
    return np.stack([a - b + c - d, a + b - c - d, a - b - c + d]) / 2


def luma_and_chroma(picture: Picture) -> list[Array]:
    """In 8-bit levels, as a network gets them: chroma at half the size, and for RGB the mean of its three."""
    luma, *chroma = yuv_planes(picture)
    luma = np.mean(picture.planes, axis=0) if picture.colour == "rgb" else luma
    return [luma * 255, *(resample(plane, (len(luma) // 2, luma.shape[1] // 2)) * 255 for plane in chroma)]


def _without_slope(plane: Array) -> Array:
    terms = np.column_stack([*np.indices(plane.shape).reshape(2, -1), np.ones(plane.size)])
    return np.asarray(plane - (terms @ np.linalg.lstsq(terms, plane.ravel())[0]).reshape(plane.shape))


def _rms(values: Array | Sequence[Array]) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) if len(values) else 0.0


def _is_clipped(luma: Array) -> bool:
    darkest = luma.min()
    brightest = luma.max()
    ends = [darkest] * bool(darkest < 3 or darkest == brightest) + [brightest] * bool(brightest > 252)
    return any(np.mean(luma == end) > _CLIPPED_SHARE for end in ends)


def _is_textured(luma: Array, later: Array | None) -> bool:
    fine, medium, coarse = (haar_details(luma, width) for width in (2, 4, 8))
    is_coarse = cv2.blur(luma, (3, 3)).std() > _PICTURE_SIGMA and _rms(coarse) > 2 * _rms(fine)
    stays = later is not None and np.mean(luma * later) > max(_PICTURE_SIGMA**2, 0.7 * luma.var())
    has_edges = _rms(medium) > _EDGE_SIGMA and np.mean(medium**4) > _EDGE_KURTOSIS * _rms(medium) ** 4
    return bool(is_coarse or stays or has_edges)


def sample_noise(area: Area, pictures: Sequence[Picture], info: VideoInfo, *, by_field: bool) -> SampledNoise:
    """`pictures` are the area's frame and, if it is at hand, the next."""
    name = f"--noise-sample {area}"
    width, height = to_shown(info)[1]
    if area.x + area.width > width or area.y + area.height > height:
        raise UsageError(f"{name} reaches outside the picture, which is shown as {width}x{height}.")
    box = stored_box(info, area.x, area.y, area.width, area.height)
    if min(side.stop - side.start for side in box) < LEAST_SIDE:
        raise UsageError(
            f"{name} is too small. Each side needs {LEAST_SIDE} of the frame's pixels, and more are better."
        )
    parts = [part_of(picture, box) for picture in pictures]
    if by_field:
        parts = [Picture(tuple(plane[::2] for plane in part.planes), part.colour) for part in parts]
    planes, *later = map(luma_and_chroma, parts)
    if _is_clipped(planes[0]):
        raise UsageError(
            f"{name} is clipped to one value, which hides its noise. Choose an area of middling brightness."
        )
    luma, *chroma = map(_without_slope, planes)
    if _is_textured(luma, _without_slope(later[0][0]) if later else None):
        raise UsageError(f"{name} has texture or edges, which would be removed as noise. Choose a plain wall or sky.")
    fine, medium, coarse, broad = (haar_details(luma, width) for width in (2, 4, 8, 16))
    colour = [np.array([haar_details(plane, width) for plane in chroma]) for width in (2, 4, 8)]
    diagonals = (fine[2], colour[0][:, 2] if chroma else np.zeros(1))
    bands = map(_rms, (fine, medium, coarse, colour[0], colour[1], *diagonals, broad, colour[2]))
    return SampledNoise(round(float(planes[0].mean()), 1), tuple(round(level, 3) for level in bands))
