"""Put back faint detail that stays in its place in a fixed shot: stars, and the texture of walls, cloth and fur.

A network sees a few frames, in which such detail is no stronger than the noise. But what it removes is averaged here
over many: noise cancels, and the detail is left. Noise that an encoder has frozen does not cancel, so a point is put
back only if it stands out from its surroundings, and a texture only where the noise is new in each frame.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from vdenoise.media.picture import Array
from vdenoise.tensors.filters import rising
from vdenoise.tensors.operations import Operations
from vdenoise.tensors.packing import half_luma

_SHARE_KEPT_EACH_FRAME = 0.92
_MOST_CHANGED = 0.08
"""In a fixed shot, no more than this share of the picture changes from frame to frame."""
_CELL = 8
"""In positions."""
_AREA = 7
"""The side, in positions, of the local mean that is no detail."""
_SIGMAS = (3.2, 4.7)
"""A point fades in as it stands out by one and then the other."""
_LINGERING = (0.2, 0.35)
"""A texture fades out as the correlation of what is removed from one frame and from the next goes through these."""


class SteadyDetail:
    """For the `yuv420` frames of a stream, in order."""

    def __init__(self, ops: Operations) -> None:
        self.ops = ops
        self._average: _Average | None = None
        self._luma_sample: Array = np.zeros(0, np.float32)

    def restored(
        self, noisy: Tensor, result: Tensor, luma_sample: Array, sigma: float, *, starts_scene: bool
    ) -> Tensor:
        """The network's `result`, with the steady detail that it lost."""
        tolerance, previous, self._luma_sample = 2 / 255 + sigma / 2, self._luma_sample, luma_sample
        # Flow cannot tell a fixed shot, since on a plain sky it follows the noise.
        if starts_scene or np.mean(np.abs(luma_sample - previous) > tolerance) >= _MOST_CHANGED:
            self._average = None
            return result
        removed = _detail_of(noisy - result, self.ops)
        background = self.ops.box(half_luma(result, "yuv420"), 3)
        if self._average is None:
            self._average = _Average(removed, background, self.ops)
            return result
        average = self._average
        average.add(removed, background, tolerance)
        luma, chroma = average.texture_shares().split(1, dim=1)
        restored = result.clone()
        restored[:, :4].addcmul_(average.removed[:, :4], torch.maximum(luma, average.point_share()))
        restored[:, 4:].addcmul_(average.removed[:, 4:], chroma)
        return restored


class _Average:
    """The fading mean of what was removed from a fixed shot, and how far it can be trusted."""

    def __init__(self, removed: Tensor, background: Tensor, ops: Operations) -> None:
        self.ops = ops
        self.removed = removed.clone()
        self.latest = removed
        self.background = background
        self.frames = torch.ones_like(background)
        """How many frames the mean holds, for each 2x2 cell."""
        self.products = removed.new_zeros(())
        """Fading sums by area, each for luma and then for chroma: see `add`."""

    def add(self, removed: Tensor, background: Tensor, tolerance: float) -> None:
        # Where something passes by, the average begins again.
        weight = (
            rising((background - self.background).abs_(), 2 * tolerance, tolerance)
            .mul_(self.frames)
            .mul_(_SHARE_KEPT_EACH_FRAME)
        )
        new, last, mean = (planes[:, ::4] for planes in (removed, self.latest, self.removed))
        weighted = mean * weight
        products = _area_means(torch.cat([new * new, new * last, new * weighted, mean * weighted], dim=1), self.ops)
        self.products = products.add_(self.products, alpha=_SHARE_KEPT_EACH_FRAME)
        self.frames = weight + 1
        self.latest = removed
        share = self.frames.reciprocal()
        self.removed.lerp_(removed, share)
        self.background = self.background.lerp(background, share)

    def texture_shares(self) -> Tensor:
        """For luma and for chroma: the share of the mean that best foretold what the next frame would lose.

        New noise cannot be foretold, so that share is picture.
        """
        power, with_last, with_mean, mean_power = self.products.split(2, dim=1)
        is_new = rising(with_last / (power + 1e-12), _LINGERING[1], _LINGERING[0])
        shares = (with_mean / (mean_power + 1e-12)).clamp_(0, 1) * is_new
        return self.ops.resize_map(shares, self.frames.shape[2:]) * rising(self.frames, 1, 4)

    def point_share(self) -> Tensor:
        """From 0 to 1 for each cell, as its luma stands out."""
        strength = (
            self.ops.unshuffle(self.ops.gaussian(self.ops.shuffle(self.removed[:, :4]), 0.8, radius=2))
            .abs_()
            .mul_(self.frames.sqrt())
        )
        sigma = _area_means(strength[:, :1], self.ops).mul_(math.sqrt(math.pi / 2)).add_(1e-4)
        sigmas = strength.amax(dim=1, keepdim=True) / self.ops.resize_map(sigma, self.frames.shape[2:])
        return rising(sigmas, *_SIGMAS).mul_(rising(self.frames, 3, 6))


def _detail_of(removed: Tensor, ops: Operations) -> Tensor:
    """Without the bias that clipped noise gives an area, and without the offsets of a sensor's columns."""
    removed.sub_(ops.box(removed, _AREA))
    return removed.sub_(removed.mean(dim=2, keepdim=True))


def _area_means(planes: Tensor, ops: Operations) -> Tensor:
    """For each square of `_CELL`, with its neighbours."""
    return ops.box(ops.shrink(planes, [max(1, side // _CELL) for side in planes.shape[2:]]), 3)
