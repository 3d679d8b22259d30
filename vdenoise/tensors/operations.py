"""The few operations of which a back end may have a faster form. These are their definitions, for any device."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from vdenoise.media.spaces import Space
from vdenoise.tensors import filters, warp


class Operations:
    """Stages and models are given one of these. Tensors are (N, C, H, W); `filters` and `warp` describe each method."""

    def downsample(self, x: Tensor) -> Tensor:
        return filters.downsample(x)

    def resize_map(self, x: Tensor, size: Sequence[int]) -> Tensor:
        return filters.resize_map(x, size)

    def shrink(self, x: Tensor, size: Sequence[int]) -> Tensor:
        return filters.shrink(x, size)

    def enlarge(self, x: Tensor, size: Sequence[int]) -> Tensor:
        return filters.enlarge(x, size)

    def blur(self, x: Tensor) -> Tensor:
        return filters.blur(x)

    def box(self, x: Tensor, side: int, anchor: int | None = None) -> Tensor:
        return filters.box(x, side, anchor)

    def gaussian(self, x: Tensor, sigma: float, radius: int | None = None) -> Tensor:
        return filters.gaussian(x, sigma, radius)

    def warp(self, image: Tensor, flow: Tensor) -> Tensor:
        return warp.warp(image, flow)

    def warp_nearest(self, image: Tensor, flow: Tensor) -> Tensor:
        """With zeros beyond the edges."""
        return warp.warp(image, flow, mode="nearest", padding="zeros")

    def warp_frame(self, frame: Tensor, flow: Tensor, space: Space) -> Tensor:
        return warp.warp_frame(frame, flow, space)

    def unshuffle(self, plane: Tensor) -> Tensor:
        """(1, 1, H, W) to (1, 4, H/2, W/2), repeating the last row or column of an odd size."""
        rows, columns = (side % 2 for side in plane.shape[2:])
        even = functional.pad(plane, (0, columns, 0, rows), mode="replicate") if rows or columns else plane
        return functional.pixel_unshuffle(even, 2)

    def shuffle(self, cells: Tensor) -> Tensor:
        """(1, 4, h, w) to (1, 1, 2h, 2w)."""
        return functional.pixel_shuffle(cells, 2)

    def may_hold(self, condition: Tensor) -> bool:
        """False only if `condition` is false all over, and asking that costs no wait. It lets work be skipped."""
        return True

    def upsample(self, x: Tensor) -> Tensor:
        size = (2 * x.shape[2], 2 * x.shape[3])
        return x.expand(-1, -1, *size) if x.shape[-2:] == (1, 1) else self.resize_map(x, size)

    def resample(self, x: Tensor, size: Sequence[int]) -> Tensor:
        """Resize to (height, width): by area along a side that shrinks, bicubically along one that grows."""
        x = self.shrink(x, (min(x.shape[2], size[0]), min(x.shape[3], size[1])))
        return x if x.shape[2:] == tuple(size) else self.enlarge(x, size)

    def compose(self, first: Tensor, second: Tensor) -> Tensor:
        """flow(a, c) from flow(a, b) and flow(b, c)."""
        return torch.add(first, self.warp(second, first))


PLAIN = Operations()
