"""Inputs in units of the noise, so that one small network learns every noise level at once."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from vdenoise.media.spaces import CHANNELS, Space
from vdenoise.noise.profile import BASIC_BANDS, LUMA_GAIN
from vdenoise.tensors.filters import blur
from vdenoise.tensors.operations import PLAIN, Operations

_TYPICAL_LOG_LEVEL = -3.7
_SIGMA_FLOOR = 0.5 / 255
_LEAST_FROZEN_SHARE = 0.03


def _luma_level(noise: Tensor) -> Tensor:
    return (noise[:, :2].square().mean(dim=1, keepdim=True) + 1e-12).sqrt()


def rgb_sigma(noise: Tensor) -> Tensor:
    """The sigma of the white RGB noise that is most like this profile, as one channel."""
    return _luma_level(noise) / LUMA_GAIN


def noise_scale(noise: Tensor, space: Space) -> Tensor:
    """A sigma for each channel of `space`, never zero."""
    if space != "yuv420":
        return (rgb_sigma(noise) + _SIGMA_FLOOR).expand(-1, CHANNELS[space], -1, -1)
    luma, chroma = _luma_level(noise) + _SIGMA_FLOOR, noise[:, 3:5].mean(dim=1, keepdim=True) + _SIGMA_FLOOR
    return torch.cat([luma, luma, luma, luma, chroma, chroma], dim=1)


def describe(noise: Tensor, bands: int = BASIC_BANDS) -> Tensor:
    """The noise's level, and each of its first `bands` relative to it, as logarithms near zero."""
    level = torch.log(_luma_level(noise) + _SIGMA_FLOOR)
    return torch.cat([level - _TYPICAL_LOG_LEVEL, torch.log(noise[:, :bands] + _SIGMA_FLOOR) - level], dim=1)


def frozen_shares(noise: Tensor) -> Tensor:
    """For luma and for chroma, the share of the finer noise's power that averaging frames cannot lower."""
    whole = torch.cat([noise[:, bands].square().mean(dim=1, keepdim=True) for bands in (slice(2), slice(3, 5))], dim=1)
    return (1 - (noise[:, -2:].square() + _SIGMA_FLOOR**2) / (whole + _SIGMA_FLOOR**2)).clamp(min=_LEAST_FROZEN_SHARE)


def soft_clip(x: Tensor, limit: float = 6.0) -> Tensor:
    """Leave noise as it is, and keep edges far above it from swamping the network."""
    if x.dtype == torch.float16 and not x.requires_grad:
        return (x * (1 / limit)).tanh_().mul_(limit)
    # This is limit * tanh(x / limit), but on AMD's processors torch's tanh takes six times as long as its sigmoid.
    return torch.sigmoid(x.float() * (2 / limit)).mul(2 * limit).sub_(limit)


def mean_size(planes: Tensor) -> Tensor:
    """The mean of the channels' absolute values. On a GPU, a norm takes one pass for it."""
    if planes.is_cpu:
        return planes.abs().mean(dim=1, keepdim=True)
    total: Tensor = torch.linalg.vector_norm(planes, 1, dim=1, keepdim=True)
    return total / planes.shape[1]


def cell_means(frame: Tensor, space: Space) -> Tensor:
    """One plane for each colour: the four lumas of `yuv420` are averaged."""
    return torch.cat([frame[:, :4].mean(dim=1, keepdim=True), frame[:, 4:]], dim=1) if space == "yuv420" else frame


def per_channel(planes: Tensor, space: Space) -> Tensor:
    """The inverse of `cell_means` in shape: luma is repeated."""
    return torch.cat([planes[:, :1].expand(-1, 4, -1, -1), planes[:, 1:]], dim=1) if space == "yuv420" else planes


def local_mean(frame: Tensor, space: Space) -> Tensor:
    """The frame without its noise or its detail."""
    return per_channel(blur(cell_means(frame, space)), space)


def mismatch(difference: Tensor, ops: Operations = PLAIN) -> Tensor:
    """How far a difference in units of the noise exceeds the noise: about 0 where two frames agree."""
    return torch.log(ops.blur(difference[:, :4].abs().mean(dim=1, keepdim=True)) + 0.1)


def mismatch_prior(mismatches: Tensor) -> Tensor:
    """Logits that shut out a neighbour where it differs by more than the noise, before any training."""
    return -4 * functional.relu(mismatches - 0.25)


def centred_brightness(means: Tensor) -> Tensor:
    """The first plane of `cell_means`, scaled to lie around zero."""
    return means[:, :1] * 3 - 1.2
