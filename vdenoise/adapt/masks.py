"""Which pixels of MF2F's target can be trusted. `flow` is flow(target, centre), as (h, w, 2)."""

from __future__ import annotations

from functools import partial

import cv2
import numpy as np

from vdenoise.media.picture import Array
from vdenoise.media.spaces import resample
from vdenoise.motion.flow import remap

_MAX_DENSITY = 1.6
_MAX_SHEAR = 0.75
_CALM_QUANTILE = 0.15
_CALM_MARGIN = 1.5
"""Pure noise, even in streaks or specks, mostly stays within this margin of that quantile."""


def _landing(flow: Array) -> tuple[Array, Array]:
    height, width = flow.shape[:2]
    return flow[..., 0] + np.arange(width), flow[..., 1] + np.arange(height)[:, None]


def in_frame(flow: Array) -> Array:
    """The whole 4x4 support of the interpolation is inside the frame, and the pixel is off the border."""
    height, width = flow.shape[:2]
    x, y = _landing(flow)
    inside = (x >= 1) & (x < width - 2) & (y >= 1) & (y < height - 2)
    inside[:2] = inside[-2:] = inside[:, :2] = inside[:, -2:] = False
    return np.asarray(inside)


def unoccluded(flow: Array) -> Array:
    """No other pixel lands on the same place, and the flow does not tear."""
    height, width = flow.shape[:2]
    x, y = _landing(flow)
    lands = (x >= 0) & (x < width - 1) & (y >= 0) & (y < height - 1)
    cell = np.where(lands, np.floor(y) * width + np.floor(x), 0).astype(int)
    right, down = x % 1, y % 1
    shares = {0: (1 - right) * (1 - down), 1: right * (1 - down), width: (1 - right) * down, width + 1: right * down}
    density = np.sum(
        [np.bincount((cell + k).ravel(), (w * lands).ravel(), (height + 1) * width + 1) for k, w in shares.items()], 0
    )
    collides = np.max([density[cell + k] for k in shares], axis=0) > _MAX_DENSITY
    shear = np.diff(flow[..., 0], axis=0, append=flow[-1:, :, 0]) + np.diff(
        flow[..., 1], axis=1, append=flow[:, -1:, 1]
    )
    tears = cv2.dilate((np.abs(shear) > _MAX_SHEAR).astype(np.uint8), np.ones((4, 4), np.uint8))
    return np.asarray(~collides & (tears == 0))


def adaptive_threshold(residuals: Array) -> float:
    """Five times as far above the residuals' mode as their tenth percentile lies below it.

    Misalignment never reaches the left side of the peak, so this follows the noise without knowing it.
    """
    top = max(20.0, float(np.quantile(residuals, 0.9)))
    counts = np.histogram(residuals, 200, (0, top))[0].astype(np.float32)
    width = max(0.5 * float(residuals.std()) * 200 / top, 0.3)
    mode = (cv2.GaussianBlur(counts[None], (0, 0), width, borderType=cv2.BORDER_CONSTANT).argmax() + 0.5) * top / 200
    low = float(np.quantile(residuals, 0.1))
    # On a clean or repeated frame there is no left side, and the median has to stand in for the mode.
    peak = float(mode if mode > low else np.median(residuals))
    return peak + 5 * max(peak - low, 0.02)


def _smooth(plane: Array, size: tuple[int, ...], sigma: float) -> Array:
    return cv2.GaussianBlur(resample(plane, size), (0, 0), sigma, borderType=cv2.BORDER_REFLECT)


def well_aligned(target: Array, centre: Array, flow: Array, half_size: tuple[int, ...]) -> Array:
    """The warping residual is small. Frames are (C, h, w) on the flow's grid; the test is made at `half_size`."""
    smooth = partial(_smooth, size=half_size, sigma=2)
    gaps = [np.abs(smooth(remap(other, flow) - own)) for own, other in zip(target, centre, strict=True)]
    residual = cv2.resize(smooth(np.mean(gaps, axis=0) * 255), flow.shape[1::-1])
    inside = in_frame(flow)
    return residual < adaptive_threshold(residual[inside]) if inside.any() else inside


def calm(target: Array, centre: Array, flow: Array, half_size: tuple[int, ...]) -> Array:
    """The frames differ by little more than in the calmest places of the same brightness, and so by noise alone.

    `well_aligned` smooths before it compares, which hides fine texture that the flow does not follow. Such
    texture is new in every frame, just as noise is, and a network would learn to remove it.
    """
    smooth = partial(_smooth, size=half_size, sigma=8)
    energy = smooth(np.mean([np.square(remap(b, flow) - a) for a, b in zip(target, centre, strict=True)], axis=0))
    bins = np.clip(smooth(target[:4].mean(axis=0)) * 8, 0, 7).astype(int)
    limit = np.zeros_like(energy)
    for level in np.unique(bins):
        limit[bins == level] = _CALM_MARGIN * np.quantile(energy[bins == level], _CALM_QUANTILE)
    return np.asarray(cv2.resize(limit - energy, flow.shape[1::-1]) >= 0)
