"""`Operations` by OpenCV and the native kernels, which on a CPU are several times as fast as torch."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import cv2
import torch
from torch import Tensor

from vdenoise.media import spaces
from vdenoise.media.picture import Array
from vdenoise.media.spaces import Space
from vdenoise.motion.flow import positions, remap_packed, warp_planes
from vdenoise.native.library import suits
from vdenoise.tensors.operations import Operations


def _are_frames(*tensors: Tensor) -> bool:
    """Whether each is one float32 frame, through which no gradient has to pass. Torch takes batches of patches."""
    return all(len(t) == 1 and t.dtype == torch.float32 and not t.requires_grad for t in tensors)


def _each_plane(x: Tensor, size: Sequence[int], write: Callable[[Array, Array], object]) -> Tensor:
    """Planes of `size`, each of which `write` fills from a plane of `x`."""
    out = x.new_empty(1, x.shape[1], *size)
    for plane, target in zip(x[0].numpy(), out[0].numpy(), strict=True):
        write(plane, target)
    return out


def _resized(x: Tensor, size: Sequence[int], how: int) -> Tensor:
    return _each_plane(x, size, lambda plane, out: cv2.resize(plane, (size[1], size[0]), out, interpolation=how))


class NativeOperations(Operations):
    def downsample(self, x: Tensor) -> Tensor:
        if x.shape[-2:] == (1, 1) or not _are_frames(x):
            return super().downsample(x)
        return _resized(x, (x.shape[2] // 2, x.shape[3] // 2), cv2.INTER_AREA)

    def resize_map(self, x: Tensor, size: Sequence[int]) -> Tensor:
        if x.shape[-2:] in ((1, 1), tuple(size)) or not _are_frames(x):
            return super().resize_map(x, size)
        return _resized(x, size, cv2.INTER_LINEAR)

    def shrink(self, x: Tensor, size: Sequence[int]) -> Tensor:
        if x.shape[-2:] == tuple(size) or not _are_frames(x):
            return super().shrink(x, size)
        return _resized(x, size, cv2.INTER_AREA)

    def enlarge(self, x: Tensor, size: Sequence[int]) -> Tensor:
        return _resized(x, size, cv2.INTER_CUBIC) if _are_frames(x) else super().enlarge(x, size)

    def blur(self, x: Tensor) -> Tensor:
        if not _are_frames(x):
            return super().blur(x)
        return _each_plane(
            x, x.shape[2:], lambda plane, out: cv2.blur(plane, (5, 5), out, borderType=cv2.BORDER_REPLICATE)
        )

    def box(self, x: Tensor, side: int, anchor: int | None = None) -> Tensor:
        if not _are_frames(x):
            return super().box(x, side, anchor)
        before = side // 2 if anchor is None else anchor
        return _each_plane(x, x.shape[2:], lambda plane, out: cv2.blur(plane, (side, side), out, (before, before)))

    def gaussian(self, x: Tensor, sigma: float, radius: int | None = None) -> Tensor:
        if not _are_frames(x):
            return super().gaussian(x, sigma, radius)
        side = 2 * (round(4 * sigma) if radius is None else radius) + 1
        return _each_plane(x, x.shape[2:], lambda plane, out: cv2.GaussianBlur(plane, (side, side), sigma, out))

    def warp(self, image: Tensor, flow: Tensor) -> Tensor:
        if not _are_frames(image, flow):
            return super().warp(image, flow)
        if suits(planes := image[0].numpy(), moves := flow[0].numpy()):
            return torch.from_numpy(warp_planes(planes, moves, bicubic=False))[None]
        x, y = positions(*moves)
        return _each_plane(
            image, x.shape, lambda plane, out: cv2.remap(plane, x, y, cv2.INTER_LINEAR, out, cv2.BORDER_REPLICATE)
        )

    def warp_nearest(self, image: Tensor, flow: Tensor) -> Tensor:
        return _nearest_pixels(image, flow) if _are_frames(image, flow) else super().warp_nearest(image, flow)

    def warp_frame(self, frame: Tensor, flow: Tensor, space: Space) -> Tensor:
        if space != "yuv420" or not _are_frames(frame, flow):
            return super().warp_frame(frame, flow, space)
        return torch.from_numpy(remap_packed(frame[0].numpy(), flow[0].numpy()))[None]

    def unshuffle(self, plane: Tensor) -> Tensor:
        return torch.from_numpy(spaces.unshuffle(plane[0, 0].numpy()))[None]

    def shuffle(self, cells: Tensor) -> Tensor:
        return torch.from_numpy(spaces.shuffle(cells[0].numpy()))[None, None]

    def may_hold(self, condition: Tensor) -> bool:
        return bool(condition.any())


def _nearest_pixels(image: Tensor, flow: Tensor) -> Tensor:
    """Copy each pixel's channels in one piece, which in the channels-last layout beats `grid_sample` severalfold."""
    _, channels, height, width = image.shape
    x, y = (torch.from_numpy(axis).round().int() for axis in positions(*flow[0].numpy()))
    column, row = x.clamp(0, width - 1), y.clamp(0, height - 1)
    pixels = image[0].permute(1, 2, 0).reshape(-1, channels).index_select(0, (row * width + column).flatten())
    pixels[((column != x) | (row != y)).flatten().nonzero()[:, 0]] = 0
    return pixels.view(1, height, width, channels).permute(0, 3, 1, 2)
