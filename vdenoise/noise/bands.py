"""The power of a `yuv420` frame in Haar bands, for each block of 16x16 pixels."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

BLOCK = 8
"""The side of a block, in positions of `yuv420`."""
LUMA_SCALES = 4
CHROMA_SCALES = 3
DETAILS = 3 * (LUMA_SCALES + CHROMA_SCALES)
"""Channels of `detail_powers`."""
_QUIET_SHARE = 0.01
"""Pixels with less than this share of the power of the noisiest block nearby count as having no noise."""
_LEAST_COVERAGE = 0.15


def _haar_scales(cells: list[Tensor], scales: int) -> list[Tensor]:
    """From the four corners of 2x2 cells, each (N, C, h, w): the block powers of each scale, as (N, 3, rows, cols)."""
    powers = []
    for scale in range(scales):
        a, b, c, d = cells
        top, bottom, top_step, bottom_step = a + b, c + d, a - b, c - d
        details = torch.stack([top_step + bottom_step, top - bottom, top_step - bottom_step], dim=1)
        power = details.square().mean(dim=2) / 4
        powers.append(functional.avg_pool2d(power, 2 ** (scales - 1 - scale)))
        if scale + 1 < scales:
            cells = _corners((top + bottom) / 2)
    return powers


def _corners(planes: Tensor) -> list[Tensor]:
    return [planes[..., row::2, column::2] for row in (0, 1) for column in (0, 1)]


def detail_powers(frames: Tensor) -> Tensor:
    """(N, 6, h, w) to (N, 21, h / 8, w / 8). White noise of variance v has the power v in every channel.

    Luma comes first, from its finest scale, then chroma. Each scale has three directions: across, down and diagonal.
    """
    luma = _haar_scales(list(frames[:, :4].split(1, dim=1)), LUMA_SCALES)
    return torch.cat([*luma, *_haar_scales(_corners(frames[:, 4:]), CHROMA_SCALES)], dim=1)


def band_powers(noise: Tensor, change: Tensor) -> Tensor:
    """The powers of `profile.BANDS`, from pure `noise` and its `change` from the aligned noise of a neighbour."""
    details = detail_powers(noise).unflatten(1, (-1, 3))
    fine, medium, coarse, broad, chroma_fine, chroma_coarse, chroma_broad = details.mean(dim=2).unbind(1)
    diagonal, chroma_diagonal = details[:, 0, 2], details[:, LUMA_SCALES, 2]
    # A difference holds the noise of both frames.
    fresh = detail_powers(change).unflatten(1, (-1, 3)).mean(dim=2) / 2
    luma_fresh, chroma_fresh = fresh[:, :2].mean(dim=1), fresh[:, LUMA_SCALES : LUMA_SCALES + 2].mean(dim=1)
    basic = (fine, medium, coarse, chroma_fine, chroma_coarse, diagonal, chroma_diagonal)
    return torch.stack([*basic, broad, chroma_broad, luma_fresh, chroma_fresh], dim=1)


def true_levels(noise: Tensor, change: Tensor) -> Tensor:
    """The noise map that an estimator should give. The arguments are as for `band_powers`.

    Beside a bar or a cut-out's ground it is the level of the noisy pixels, and does not fall off towards the edge.
    """
    power = functional.avg_pool2d(noise.square().mean(dim=1, keepdim=True), 2)
    nearby = functional.max_pool2d(functional.avg_pool2d(power, BLOCK // 2), 3, 1, 1)
    is_noisy = power > _QUIET_SHARE * functional.interpolate(nearby, power.shape[2:])
    coverage = functional.avg_pool2d(is_noisy.float(), BLOCK // 2)
    # A block holds too few samples of the coarser bands, so its neighbours count too.
    x = functional.pad(torch.cat([band_powers(noise, change), coverage], dim=1), (1, 1, 1, 1), mode="replicate")
    x = x[..., :-2, :] + 2 * x[..., 1:-1, :] + x[..., 2:, :]
    x = (x[..., :-2] + 2 * x[..., 1:-1] + x[..., 2:]) / 16
    return (x[:, :-1] / x[:, -1:].clamp(min=_LEAST_COVERAGE)).sqrt()
