"""AV1's model of grain: white noise through an autoregressive filter, scaled by the picture's brightness.

The filter gives the grain its coarseness. Chroma has filters of its own, which also take in the luma's grain.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vdenoise.media.grain.measure import LAG, NEIGHBOURS, GrainSums
from vdenoise.media.layout import SUBSAMPLINGS, Layout, levels_of
from vdenoise.media.picture import YUV_TO_RGB, Array, Picture, mix_planes
from vdenoise.media.spaces import resample, yuv_planes

COEFFICIENT_UNIT = 64
"""AV1 stores a coefficient as a signed byte, in this unit at the coarsest."""
_WHITE_SHARES = (0.004, 0.02, 0.1, 1.0)
"""So much white noise is added to the measured grain, until its filter is stable."""
_LEAST_RESPONSE = 0.01
"""Rounding its coefficients can give a filter a zero, at which the grain would be infinitely strong."""
_TRIAL_SIZE_PIXELS = (192, 192)
_LEAST_SHARE = 0.002
"""A brightness with less of the weight than this takes its strength from its neighbours."""
_BLACK_SLACK = 2
"""In codes. Lossy coding moves black by so much."""
_ABOVE_BLACK = 4
"""In codes above black, by which grain has faded in."""


def _response(coefficients: Array, shape: tuple[int, ...]) -> Array:
    """The spectrum of the filter that would turn the grain back into white noise."""
    taps = np.append(-coefficients[:NEIGHBOURS], [1, *[0] * LAG]).reshape(LAG + 1, -1)
    down = np.exp(2j * np.pi * np.fft.fftfreq(shape[0])[:, None] * np.arange(-LAG, 1))
    across = np.exp(2j * np.pi * np.arange(-LAG, LAG + 1)[:, None] * np.fft.rfftfreq(shape[1]))
    return np.asarray(down.astype(np.complex64) @ (taps @ across).astype(np.complex64))


def _fitted_filter(products: Array) -> tuple[Array, float]:
    """The weights of the neighbours and of the luma's grain, and the sigma of what they leave unexplained."""
    for share in _WHITE_SHARES:
        mixed = products / (products[-1, -1] or 1) + share * np.eye(len(products))
        coefficients = np.linalg.solve(mixed[:-1, :-1], mixed[:-1, -1])
        unexplained = float(np.sqrt(mixed[-1, -1] - coefficients @ mixed[:-1, -1]))
        coefficients[:NEIGHBOURS] = _as_stored(coefficients[:NEIGHBOURS])
        # By Jensen's formula, the mean of this logarithm is zero for a stable filter, and more for any other.
        response = np.abs(_response(coefficients, _TRIAL_SIZE_PIXELS))
        if response.min() > _LEAST_RESPONSE and np.log(response).mean() < 0.01:
            return coefficients, unexplained
    return np.zeros_like(coefficients), 1.0


def _as_stored(coefficients: Array) -> Array:
    return np.asarray(np.rint(coefficients * COEFFICIENT_UNIT).clip(-128, 127) / COEFFICIENT_UNIT)


@dataclass(frozen=True)
class GrainStrength:
    overall: float
    """As a multiple of the source's."""
    colour: float = 1.0
    """The share of its colour that is kept."""


@dataclass(frozen=True, eq=False)
class GrainModel:
    layout: Layout
    coefficients: Array
    """For each of the three planes: the weights of its neighbours, and of the luma's grain."""
    brightness: Array
    sigmas: Array
    """For each plane, the grain's sigma at each `brightness`. All are in 8-bit codes."""

    @classmethod
    def fitted(cls, sums: GrainSums, layout: Layout, strength: GrainStrength) -> GrainModel | None:
        """None if no grain was measured."""
        weights = sums.by_brightness[0]
        if not weights.any():
            return None
        is_known = weights > _LEAST_SHARE * weights.sum()
        means = sums.by_brightness[1:, is_known] / weights[is_known]
        brightness, first = np.unique(np.rint(means[0]).clip(0, 255), return_index=True)
        sigmas = strength.overall * np.array([[1], [strength.colour], [strength.colour]]) * np.sqrt(means[1:, first])
        if sums.black_blocks:
            # A player cannot be told where the bars are, only that black has no grain.
            black = levels_of(layout)[0].zero
            points = np.array([black + _ABOVE_BLACK, *brightness[brightness > black + _ABOVE_BLACK]])
            sigmas = np.array([[0, *np.interp(points, brightness, curve)] for curve in sigmas])
            brightness = np.array([black + _BLACK_SLACK, *points])
        filters, unexplained = zip(*map(_fitted_filter, sums.products), strict=True)
        coefficients = np.array(filters)
        # AV1 feeds all three filters with equally strong noise.
        coefficients[:, -1] = _as_stored(coefficients[:, -1] * unexplained[0] / np.array(unexplained))
        return cls(layout, coefficients, brightness, sigmas)

    def _filtered_noise(self, size: tuple[int, int], seed: int) -> list[Array]:
        """The three planes, from white noise of sigma 1."""
        rng = np.random.default_rng(seed)
        across, down = SUBSAMPLINGS[self.layout.subsampling]
        planes: list[Array] = []
        for coefficients in self.coefficients:
            shape = (-(-size[0] // down), -(-size[1] // across)) if planes else size
            noise = rng.standard_normal(shape, np.float32)
            if planes:
                noise += np.float32(coefficients[-1]) * resample(planes[0], shape)
            response = _response(coefficients, shape)
            response[np.abs(response) < _LEAST_RESPONSE] = _LEAST_RESPONSE
            planes.append(np.fft.irfft2(np.fft.rfft2(noise) / response, shape))
        return planes

    @cached_property
    def gains(self) -> Array:
        """By how much each plane's filter strengthens the noise."""
        return np.array([plane.std() for plane in self._filtered_noise(_TRIAL_SIZE_PIXELS, 0)])

    def added_to(self, picture: Picture, number: int) -> Picture:
        """With the grain of frame `number`."""
        own = yuv_planes(picture)
        levels = levels_of(self.layout)
        brightness = np.rint(own[0] * levels[0].unit + levels[0].zero).clip(0, 255).astype(np.uint8)
        grain = []
        for index, noise in enumerate(self._filtered_noise(picture.size, number)[: len(own)]):
            scales = np.interp(np.arange(256), self.brightness, self.sigmas[index]) / self.gains[index]
            scale = (scales / levels[index].unit).astype(np.float32)[brightness]
            grain.append(resample(noise.astype(np.float32), own[index].shape) * resample(scale, own[index].shape))
        changes = mix_planes(YUV_TO_RGB, tuple(grain)) if picture.colour == "rgb" else grain
        return Picture(tuple(map(np.add, picture.planes, changes)), picture.colour)


@dataclass(frozen=True)
class FrameGrain:
    sums: GrainSums
    """Of this frame alone."""
    starts_scene: bool
    model: GrainModel | None
    """Of the frames around it."""
