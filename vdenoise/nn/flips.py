"""Transposing and mirroring packed frames, and the flows and maps that go with them."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from vdenoise.media.spaces import CELL, Space


@dataclass(frozen=True)
class Flip:
    """A transposition, then a mirroring of left and right, then one of top and bottom. Tensors are (N, C, H, W)."""

    transposed: bool = False
    horizontal: bool = False
    vertical: bool = False

    def planes(self, planes: Tensor) -> Tensor:
        """For channels that mean the same whichever way they are turned, such as a noise map's."""
        if self.transposed:
            planes = planes.mT
        axes = [axis for axis, is_mirrored in ((3, self.horizontal), (2, self.vertical)) if is_mirrored]
        return planes.flip(axes).contiguous()

    def frames(self, frames: Tensor, space: Space) -> Tensor:
        """The first four channels of a packed frame are the corners of 2x2 cells, and so change places."""
        frames = self.planes(frames)
        if CELL[space] == 1:
            return frames
        corners = self.planes(torch.arange(4, device="cpu").view(1, 1, 2, 2)).flatten().tolist()
        return torch.stack([frames[:, channel] for channel in [*corners, *range(4, frames.shape[1])]], dim=1)

    def flows(self, flows: Tensor) -> Tensor:
        """The channels are x then y, of one flow or of several."""
        x, y = self.planes(flows).unflatten(1, (-1, 2)).unbind(2)
        if self.transposed:
            x, y = y, x
        return torch.stack([-x if self.horizontal else x, -y if self.vertical else y], dim=2).flatten(1, 2)
