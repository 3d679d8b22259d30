"""One noise profile for a whole frame: the measurement that checkpoints of format 1 were trained with.

Frames are cut into blocks of 16x16 pixels, and each block gets a root-mean-square in each band. Texture
and misalignment only ever add to it, so the lower quartile over blocks is the noise. Five bands are of
what changes between aligned frames; the two diagonal ones are taken within one frame.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import cv2
import numpy as np
import torch

from vdenoise.media.picture import Array
from vdenoise.media.spaces import Space, shuffle, unshuffle
from vdenoise.motion.cuts import frame_difference, is_repeat
from vdenoise.motion.flow import remap
from vdenoise.noise.profile import BANDS, NoiseProfile, ProfileEstimator
from vdenoise.tensors.packing import as_yuv420

_BLOCK = 8  # in half-size positions
_SAMPLES = np.array([192, 48, 12, 96, 24, 64, 32])
_QUARTILE = (1 - 2 / (9 * _SAMPLES) - 0.6745 * np.sqrt(2 / (9 * _SAMPLES))) ** 1.5
"""The lower quartile of the root-mean-square of that many unit normals (Wilson and Hilferty)."""


@dataclass(frozen=True)
class Blocks:
    """For each usable block, its root-mean-square in each of the basic bands: (blocks, 7)."""

    levels: Array

    @classmethod
    def pooled(cls, parts: Sequence[Blocks]) -> Blocks:
        return cls(np.concatenate([p.levels for p in parts]))

    def profile(self) -> NoiseProfile:
        if not len(self.levels):
            return NoiseProfile(np.zeros(len(BANDS), np.float32))
        basic = np.quantile(self.levels, 0.25, axis=0) / _QUARTILE
        # The further bands are not measured, and repeat their nearest basic ones.
        return NoiseProfile(np.concatenate([basic, basic[[2, 4, 0, 3]]]).astype(np.float32))


def _haar(cells: Array) -> tuple[Array, Array, Array]:
    """The orthonormal average of 2x2 cells, the mean square of their three details, and the diagonal's square."""
    a, b, c, d = cells
    diagonal = np.square((a - b - c + d) / 2)
    return (
        (a + b + c + d) / 2,
        (np.square((a - b + c - d) / 2) + np.square((a + b - c - d) / 2) + diagonal) / 3,
        diagonal,
    )


def _bands(packed: Array, grid: tuple[int, int]) -> Array:
    """The mean square of each block in each band, as (rows, columns, 7)."""
    low, fine, still = _haar(packed[:4])
    low, medium, _ = _haar(unshuffle(low))
    coarse = _haar(unshuffle(low))[1]
    u, v = _haar(unshuffle(packed[4])), _haar(unshuffle(packed[5]))
    chroma_coarse = (_haar(unshuffle(u[0]))[1] + _haar(unshuffle(v[0]))[1]) / 2
    bands = (fine, medium, coarse, (u[1] + v[1]) / 2, chroma_coarse, still, (u[2] + v[2]) / 2)
    return np.stack([_pool(band, grid) for band in bands], axis=-1)


def _pool(plane: Array, grid: tuple[int, int]) -> Array:
    return cv2.resize(plane, grid[::-1], interpolation=cv2.INTER_AREA)


def _interpolation_gain(flow: Array, grid: tuple[int, int]) -> Array:
    """The share of white noise's finest band that bicubic sampling keeps: least at half-pixel offsets."""
    fraction = flow - np.floor(flow)
    x, y = (1 - 2.08 * fraction * (1 - fraction)).transpose(2, 0, 1)
    return _pool((x + y + x * y) / 3, grid)


def measure_blocks(frame: Array, neighbour: Array | None = None, flow: Array | None = None) -> Blocks:
    """Measure a `yuv420` frame against a neighbour, given flow(frame, neighbour), or alone."""
    height, width = frame.shape[1:]
    grid = (max(1, height // _BLOCK), max(1, width // _BLOCK))
    whole = np.s_[:, : grid[0] * _BLOCK, : grid[1] * _BLOCK]
    power = _bands(frame[whole], grid)
    brightness = _pool(frame[whole][:4].mean(axis=0), grid)
    # Black bars and burnt-out highlights hold no noise, whatever the rest of the frame does.
    usable = ~((np.abs(brightness - 0.5) > 0.485) & (power[..., 0] < (0.7 / 255) ** 2))
    if neighbour is None or flow is None:
        # Alone, a frame's coarser bands are mostly picture, so they are held near the finest.
        power[..., :3] = np.minimum(power[..., :3], power[..., 5:6] * np.array([1.5, 2.5, 2.5]))
        power[..., 3:5] = np.minimum(power[..., 3:5], power[..., 6:7] * np.array([1.5, 2.5]))
    else:
        doubled = cv2.resize(flow * 2, None, fx=2, fy=2, interpolation=cv2.INTER_NEAREST)
        aligned = [*unshuffle(remap(shuffle(neighbour[:4]), doubled)), *(remap(c, flow) for c in neighbour[4:])]
        power[..., :5] = _bands((frame - np.stack(aligned))[whole], grid)[..., :5] / 2
        power[..., 0] *= 2 / (1 + _interpolation_gain(flow[whole[1:]] * 2, grid))
        power[..., 3] *= 2 / (1 + _interpolation_gain(flow[whole[1:]], grid))
    return Blocks(np.sqrt(power[usable]))


def measure_run(frames: Sequence[Array], flows: Sequence[Array | None]) -> NoiseProfile:
    """Of consecutive `yuv420` frames of one scene, given the flow from each but the first to the one before it."""
    pairs = [
        (current, previous, flow)
        for (previous, current), flow in zip(pairwise(frames), flows, strict=True)
        if flow is not None
        and not is_repeat(frame_difference(torch.from_numpy(current)[None], torch.from_numpy(previous)[None]).numpy())
    ]
    if not pairs:
        return measure_blocks(frames[0]).profile()
    # A large frame has blocks to spare, so each pair measures another strip of it.
    strips = 1 if frames[0][0].size < 100_000 else max(d for d in (1, 2, 4) if len(pairs) % d == 0)
    edges = np.linspace(0, frames[0].shape[1], strips + 1).astype(int)
    rows = [slice(edges[index % strips], edges[index % strips + 1]) for index in range(len(pairs))]
    parts = [measure_blocks(a[:, r], b[:, r], flow[r]) for (a, b, flow), r in zip(pairs, rows, strict=True)]
    # A frame that was repeated and then compressed changes far less than its own grain suggests.
    changes = [(bands[0] + 1e-4) / (bands[5] + 1e-4) for bands in (part.profile().bands for part in parts)]
    least = 0.4 * min(1, max(changes))
    return Blocks.pooled([part for part, change in zip(parts, changes, strict=True) if change >= least]).profile()


class QuartileEstimator(ProfileEstimator):
    name = "profile"

    def __call__(self, frames: Sequence[Array], flows: Sequence[Array | None], space: Space) -> NoiseProfile:
        return measure_run([as_yuv420(torch.from_numpy(frame)[None], space)[0].numpy() for frame in frames], flows)
