"""A noise map in the forms that the shared U-Net's layers take."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from vdenoise.media.spaces import Space
from vdenoise.nn.whitening import cell_means, describe, frozen_shares, noise_scale
from vdenoise.tensors.filters import downsample, resize_map


@dataclass(frozen=True)
class Conditioning:
    """Each tensor is (N, C, 1, 1) if the noise is the same all over the frame."""

    scale: Tensor
    """The sigma of each channel, on the frames' grid."""
    unit: Tensor
    """One over `scale`."""
    coarse_unit: Tensor
    """The same for each colour, at a quarter of the size."""
    description: Tensor
    half_description: Tensor
    frozen: Tensor
    """The `frozen_shares`, on the frames' grid."""

    @classmethod
    def of(cls, levels: Tensor, size: tuple[int, int], space: Space, bands: int) -> Conditioning:
        scale = resize_map(noise_scale(levels, space).contiguous(), size)
        description, unit = resize_map(describe(levels, bands), size), 1 / scale
        return cls(
            scale,
            unit,
            downsample(downsample(cell_means(unit, space))),
            description,
            downsample(description),
            resize_map(frozen_shares(levels), size),
        )

    @property
    def is_uniform(self) -> bool:
        return self.scale.shape[-2:] == (1, 1)
