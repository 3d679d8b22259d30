"""The way from any picture into a network's space, and back. `media.spaces` describes the spaces."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from vdenoise.media import spaces
from vdenoise.media.picture import RGB_TO_YUV, YUV_TO_RGB, Array, Colour, Picture
from vdenoise.media.spaces import MEAN_LUMA, Space
from vdenoise.tensors.constants import by_channel, constant
from vdenoise.tensors.operations import PLAIN, Operations


@dataclass(frozen=True)
class Planes:
    """A `Picture` on a device. Planes of one kind are one (1, C, H, W) tensor: `yuv` has two, and the others one."""

    groups: tuple[Tensor, ...]
    colour: Colour

    @classmethod
    def of(cls, picture: Picture) -> Planes:
        """On the CPU."""
        arrays = (
            group[0][None] if len(group) == 1 else np.stack(group) for group in grouped(picture.planes, picture.colour)
        )
        return cls(
            tuple(torch.from_numpy(np.require(array, np.float32, ["C", "W"]))[None] for array in arrays), picture.colour
        )

    def picture(self) -> Picture:
        return Picture(tuple(plane for group in self.groups for plane in group[0].cpu().numpy()), self.colour)

    def map(self, change: Callable[[Tensor], Tensor]) -> Planes:
        return Planes(tuple(map(change, self.groups)), self.colour)

    @property
    def size(self) -> tuple[int, int]:
        return self.groups[0].shape[2], self.groups[0].shape[3]

    def as_yuv(self) -> Planes:
        """RGB as 4:4:4, and any other kind as it is."""
        return Planes(_luma_and_chroma(self.groups[0]), "yuv") if self.colour == "rgb" else self


def grouped(planes: tuple[Array, ...], colour: Colour) -> list[tuple[Array, ...]]:
    """A picture's planes in the groups of `Planes`."""
    return [planes[:1], planes[1:]] if colour == "yuv" else [planes]


def _colour_matrix(to: str) -> Array:
    return RGB_TO_YUV if to == "yuv" else YUV_TO_RGB


def _mixed(x: Tensor, to: str) -> Tensor:
    return (constant(x.device, _colour_matrix, to) @ x[0].flatten(1)).view(x.shape)


def _luma_and_chroma(rgb: Tensor) -> tuple[Tensor, Tensor]:
    yuv = _mixed(rgb, "yuv")
    return yuv[:, :1], yuv[:, 1:]


def rgb_of(luma: Tensor, chroma: Tensor) -> Tensor:
    return _mixed(torch.cat([luma, chroma], dim=1), "rgb")


def mean_luma_part(chroma: Tensor) -> Tensor:
    """What turns luma into the plain mean of red, green and blue."""
    return (chroma * by_channel(chroma, *MEAN_LUMA.tolist())).sum(dim=1, keepdim=True)


def pack_planes(planes: Planes, space: Space, ops: Operations = PLAIN) -> Tensor:
    """The picture as one (1, C, h, w) tensor of `space`.

    Red, green and blue share their finest detail but not their noise. So the finest luma of an RGB picture is
    their plain mean, which is about a fifth less noisy than the usual mix that is mostly green.
    """
    if space == "bayer":
        return ops.unshuffle(planes.groups[0])
    if space == planes.colour == "rgb":
        return planes.groups[0]
    luma, *colour = planes.as_yuv().groups
    if spaces.has_mean_luma(planes.colour, space):
        part = mean_luma_part(colour[0])
        luma = luma + part - ops.resample(ops.resample(part, [(side + 1) // 2 for side in planes.size]), planes.size)
    luma = luma if space == "rgb" else ops.unshuffle(luma)
    chroma = ops.resample(colour[0], luma.shape[2:]) if colour else luma.new_zeros(1, 2, *luma.shape[2:])
    return rgb_of(luma, chroma) if space == "rgb" else torch.cat([luma, chroma], dim=1)


def pack(picture: Picture, space: Space) -> Array:
    """`pack_planes` on the CPU, as (C, h, w)."""
    return pack_planes(Planes.of(picture), space)[0].numpy()


def split(packed: Tensor, space: Space, size: tuple[int, int], ops: Operations = PLAIN) -> tuple[Tensor, Tensor]:
    """Luma (or the mosaic) of `size`, and chroma at the resolution of the space, of which a mosaic has none."""
    if space == "rgb":
        return _luma_and_chroma(packed)
    return ops.shuffle(packed[:, :4])[..., : size[0], : size[1]], packed[:, 4:]


def as_yuv420(packed: Tensor, space: Space, ops: Operations = PLAIN) -> Tensor:
    """Noise is measured in one space, whichever a model works in. A mosaic stays as it is."""
    return pack_planes(Planes(_luma_and_chroma(packed), "yuv"), "yuv420", ops) if space == "rgb" else packed


def half_luma(packed: Tensor, space: Space, ops: Operations = PLAIN) -> Tensor:
    """Brightness at half the picture's size, on which motion is estimated."""
    cells = ops.unshuffle(_luma_and_chroma(packed)[0]) if space == "rgb" else packed[:, :4]
    return cells.mean(dim=1, keepdim=True)
