"""Sums over what was removed from a frame. Those of many frames add up, and a model can be fitted to any total."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vdenoise.media.layout import SUBSAMPLINGS, Layout, levels_of
from vdenoise.media.picture import Array, Picture
from vdenoise.media.samples import Levels
from vdenoise.media.spaces import resample, yuv_planes

LAG = 3
NEIGHBOURS = 2 * LAG * (LAG + 1)
"""The samples that come before one in raster order, within the lag."""
BINS = 12
_BLOCK_PIXELS = 32
_LEAST_BLOCK_PIXELS = 16
_BLOCKS = 96
_BLOCKS_FOR_THE_SHAPE = 24
_OUTLIER_SIGMAS = 4
_FLAT_SLOPE = 0.15
"""In sigmas of the grain for each pixel. Texture hides grain from a denoiser, so a block this busy counts half."""
_HIDING_SLOPE = 5.0
"""In a block this busy, only half of the grain's power has been removed."""
_MOST_HIDDEN_POWER_RATIO = 2.5


@dataclass(frozen=True)
class GrainSums:
    """In 8-bit codes, for luma and the two planes of chroma."""

    products: Array = field(default_factory=lambda: np.zeros((3, NEIGHBOURS + 2, NEIGHBOURS + 2)))
    """Of each sample's neighbours, the luma grain at its place, and the sample itself, with one another."""
    by_brightness: Array = field(default_factory=lambda: np.zeros((5, BINS)))
    """For each bin: its weight, and the weighted sums of its brightness and of the three planes' power."""
    black_blocks: float = 0
    """Those that are black and have no grain, as in the bars of a letterbox."""

    def __add__(self, other: GrainSums) -> GrainSums:
        by_brightness = self.by_brightness + other.by_brightness
        return GrainSums(self.products + other.products, by_brightness, self.black_blocks + other.black_blocks)

    def __bytes__(self) -> bytes:
        return np.concatenate([self.products, self.by_brightness, self.black_blocks], axis=None, dtype="<f8").tobytes()

    @classmethod
    def from_bytes(cls, data: bytes) -> GrainSums:
        empty = cls()
        values = np.frombuffer(data, "<f8")
        products, by_brightness = np.split(values[:-1], [empty.products.size])
        return cls(products.reshape(empty.products.shape), by_brightness.reshape(-1, BINS), float(values[-1]))


def grain_layout(output: Layout) -> Layout:
    """The planes and codes in which the grain of an `output` is described. AV1 has only three subsamplings."""
    if output.colour != "yuv":
        return Layout("yuv", full_range=False)
    return replace(output, bits=8, subsampling=output.subsampling if output.subsampling in ("420", "422") else "444")


def _blocks(picture: Picture, places: tuple[Array, Array], side: int, layout: Layout) -> list[Array]:
    """For each plane of `layout` that the picture has, (N, h, w) codes."""

    def cut(plane: Array) -> Array:
        height, width = (side // round(whole / own) for whole, own in zip(picture.size, plane.shape, strict=True))
        return np.asarray(sliding_window_view(plane, (height, width))[::height, ::width][places].reshape(-1, width))

    def as_codes(tall: Array, steps: tuple[int, int], levels: Levels) -> Array:
        width, height = side // steps[0], side // steps[1]
        return resample(tall, (len(places[0]) * height, width)).reshape(-1, height, width) * levels.unit + levels.zero

    planes = yuv_planes(Picture(tuple(map(cut, picture.planes)), picture.colour))
    return list(map(as_codes, planes, [(1, 1), *[SUBSAMPLINGS[layout.subsampling]] * 2], levels_of(layout)))


def _pooled(blocks: Array, like: Array) -> Array:
    count, height, width = like.shape
    return resample(blocks.reshape(-1, blocks.shape[2]), (count * height, width)).reshape(like.shape)


def _sigmas(blocks: Array) -> Array:
    return np.asarray(blocks.std(axis=(1, 2), keepdims=True) + 1e-6)


def _without_outliers(removed: Array) -> Array:
    """Without the shift and the specks that a repair may have made."""
    removed = removed - removed.mean(axis=(1, 2), keepdims=True)
    limits = _OUTLIER_SIGMAS * np.sqrt(np.pi / 2) * np.abs(removed).mean(axis=(1, 2), keepdims=True)
    return np.asarray(removed.clip(-limits, limits))


def _products(grain: Array, luma: Array) -> Array:
    windows = sliding_window_view(grain, (LAG + 1, 2 * LAG + 1), axis=(1, 2)).reshape(-1, (LAG + 1) * (2 * LAG + 1))
    terms = np.column_stack([windows[:, :NEIGHBOURS], luma[:, LAG:, LAG:-LAG].ravel(), windows[:, NEIGHBOURS]])
    return np.asarray(terms.T @ terms)


def measure_grain(noisy: Picture, clean: Picture, layout: Layout, number: int) -> GrainSums:
    """From some blocks of frame `number`, which are others in each frame. `layout` is a `grain_layout`."""
    sums = GrainSums()
    side = min(_BLOCK_PIXELS, *noisy.size) // _LEAST_BLOCK_PIXELS * _LEAST_BLOCK_PIXELS
    if not side:
        return sums
    rows, columns = (length // side for length in noisy.size)
    places = np.divmod(np.random.default_rng(number).permutation(rows * columns)[:_BLOCKS], columns)
    before, after = (_blocks(picture, places, side, layout) for picture in (noisy, clean))
    is_blank = np.ptp(before[0], axis=(1, 2)) == 0
    sums = replace(sums, black_blocks=float(np.sum(is_blank & (before[0][:, 0, 0] < levels_of(layout)[0].zero + 1))))
    # A block that a bar runs through would pass for one with weak grain.
    is_used = ~((np.ptp(before[0], axis=1) == 0).any(axis=1) | (np.ptp(before[0], axis=2) == 0).any(axis=1))
    if not is_used.any():
        return sums
    grain = [_without_outliers((own - other)[is_used]) for own, other in zip(before, after, strict=True)]
    picture = after[0][is_used]
    slopes = sum(np.abs(np.diff(picture, axis=axis)).mean(axis=(1, 2), keepdims=True) for axis in (1, 2)) / 2
    slopes = slopes / _sigmas(grain[0])
    weights = 1 / (1 + np.square(slopes / _FLAT_SLOPE))
    powers = [np.square(plane) for plane in grain]
    powers[0] *= np.minimum(1 + np.square(slopes / _HIDING_SLOPE), _MOST_HIDDEN_POWER_RATIO)

    brightness = _pooled(picture, grain[-1])
    bins = (brightness * (BINS / 256)).clip(0, BINS - 1).astype(int)
    shares = np.broadcast_to(weights, brightness.shape)
    for row, values in enumerate([1, brightness, *(_pooled(power, brightness) for power in powers)]):
        sums.by_brightness[row] = np.bincount(bins.ravel(), (shares * values).ravel(), BINS) / shares[0].size

    flattest = np.argsort(-weights.ravel())[:_BLOCKS_FOR_THE_SHAPE]
    unit = [(plane / _sigmas(plane) * np.sqrt(weights))[flattest] for plane in grain]
    for index, plane in enumerate(unit):
        sums.products[index] = _products(plane, _pooled(unit[0], plane) if index else np.zeros_like(plane))
    return sums
