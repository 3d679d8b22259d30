"""A noisy frame as the shared U-Net sees it: everything is relative to the frame, in units of its noise."""

from __future__ import annotations

import torch
from torch import Tensor

from vdenoise.nn.conditioning import Conditioning
from vdenoise.nn.whitening import cell_means, centred_brightness, mean_size, per_channel

GATES = 4
"""Channels of the U-Net's output that `FrameView.gated` takes."""
_GATE_BIAS = -2
"""Gates start nearly shut."""


class FrameView:
    def __init__(self, frame: Tensor, noise: Conditioning) -> None:
        self.frame, self.noise, self.space, self.ops = frame, noise, noise.space, noise.ops
        self.means = cell_means(frame, self.space)
        smooth = self.ops.blur(self.means)
        self.brightness = centred_brightness(smooth).to(noise.dtype)
        self.detail = self._in_units(frame, per_channel(smooth, self.space))
        self.texture = mean_size(self.detail[:, :4])

    def _in_units(self, frame: Tensor, base: Tensor) -> Tensor:
        if self.noise.dtype == torch.float32:
            return (frame - base) * self.noise.unit
        return torch.sub(frame, base, out=torch.empty_like(frame, dtype=self.noise.dtype)).mul_(self.noise.unit)

    def difference(self, other: Tensor) -> Tensor:
        return self._in_units(other, self.frame)

    def changed(self, change: Tensor) -> Tensor:
        """The inverse of `difference`."""
        return torch.addcmul(self.frame, change, self.noise.scale)

    def coarse(self, change: Tensor) -> Tensor:
        """The detail of the changed frame at a quarter of the grid's size, where colour blotches live."""
        changes = cell_means(self.ops.downsample(change * self.noise.scale), self.space)
        means = self.ops.downsample(self.ops.downsample(self.means) + changes)
        return (means - self.ops.blur(means)) * self.noise.coarse_unit

    def gain(self, own_weight: Tensor) -> Tensor:
        """For each channel, one over the noise that is left in a mean of frames, of which this has `own_weight`.

        A U-Net that sees the mean in those units has the same task however many frames went into it.
        """
        return self.per_channel(
            torch.addcmul(own_weight, 1 - own_weight, self.noise.frozen).rsqrt().to(own_weight.dtype)
        )

    def gated(self, merged: Tensor, towards: Tensor, residual: Tensor, logits: Tensor) -> Tensor:
        """`merged` plus `residual`, with a share of `towards` added and a share of `merged` taken back."""
        gates = torch.sigmoid(logits + _GATE_BIAS)
        change = torch.addcmul(merged + residual, towards, self.per_channel(gates[:, :2]))
        return torch.addcmul(change, merged, self.per_channel(gates[:, 2:]), value=-1)

    def per_channel(self, gate: Tensor) -> Tensor:
        """One gate for luma and one for chroma (for a mosaic: green, and the other two), as one for each channel."""
        first, second = gate[:, :1], gate[:, 1:]
        return torch.cat([first] * 4 + [second] * 2 if self.space == "yuv420" else [second, first, first, second], 1)
