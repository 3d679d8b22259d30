"""A noise map in the forms that the shared U-Net's layers take."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor, nn

from vdenoise.media.spaces import Space
from vdenoise.nn.layers import channels_last
from vdenoise.nn.whitening import cell_means, describe, frozen_shares, noise_scale
from vdenoise.tensors.operations import Operations


@dataclass(frozen=True, eq=False)
class Conditioning:
    """Each form is made when it is first used. It is (N, C, 1, 1) if the noise is the same all over the frame."""

    levels: Tensor
    size: tuple[int, int]
    """Of the frames' grid."""
    space: Space
    bands: int
    ops: Operations
    dtype: torch.dtype = torch.float32
    """Of the forms."""
    made: dict[nn.Module, Tensor] = field(default_factory=dict)
    """What layers have made of them, outside training."""

    @cached_property
    def scale(self) -> Tensor:
        """The sigma of each channel."""
        return self.ops.resize_map(noise_scale(self.levels, self.space).contiguous(), self.size).to(self.dtype)

    @cached_property
    def unit(self) -> Tensor:
        return (1 / self.scale).to(self.dtype)

    @cached_property
    def coarse_unit(self) -> Tensor:
        """The same for each colour, at a quarter of the size."""
        return self.ops.downsample(self.ops.downsample(cell_means(self.unit, self.space)))

    @cached_property
    def description(self) -> Tensor:
        return self.ops.resize_map(describe(self.levels, self.bands), self.size).to(self.dtype)

    @cached_property
    def half_description(self) -> Tensor:
        return self.ops.downsample(self.description)

    @cached_property
    def frozen(self) -> Tensor:
        return self.ops.resize_map(frozen_shares(self.levels), self.size).to(self.dtype)

    def through(self, layer: nn.Module, form: Tensor) -> Tensor:
        """One map serves several frames, and so does this."""
        if torch.is_grad_enabled() or layer not in self.made:
            self.made[layer] = layer(channels_last(form))
        return self.made[layer]
