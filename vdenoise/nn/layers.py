"""Small layers that several networks use."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import TypeVar

import cv2
import torch
from torch import Tensor, nn

from vdenoise.nn.fused import Conv, working_type

Layer = TypeVar("Layer", bound=nn.Conv2d | nn.ConvTranspose2d)
_SAME_SIZE = {torch.float32: torch.int32, torch.bfloat16: torch.int16}


def conv(
    inputs: int, outputs: int, size: int = 3, *, stride: int = 1, dilation: int = 1, groups: int = 1, bias: bool = True
) -> Conv:
    """A convolution with zero "same" padding."""
    return Conv(inputs, outputs, size, stride, dilation * (size - 1) // 2, dilation, groups, bias)


def init_near_zero(layer: Layer, scale: float = 0.1) -> Layer:
    """Start a last layer near zero, so that its block starts near the identity."""
    with torch.no_grad():
        layer.weight.mul_(scale)
        if layer.bias is not None:
            layer.bias.zero_()
    return layer


def _opencv_can_transpose(x: Tensor) -> bool:
    return x.is_cpu and len(x) == 1 and x.dtype in _SAME_SIZE and not x.requires_grad


def _transposed(matrix: Tensor) -> Tensor:
    """By OpenCV, which is twice as fast. It has no bfloat16, but only moves the bits."""
    return torch.from_numpy(cv2.transpose(matrix.view(_SAME_SIZE[matrix.dtype]).numpy())).view(matrix.dtype)


def channels_last(*parts: Tensor) -> Tensor:
    """Concatenate into the layout and the type in which convolutions are fastest."""
    cast = [part.to(working_type(parts[0])) for part in parts]
    joined = torch.cat(cast, dim=1) if len(cast) > 1 else cast[0]
    if _opencv_can_transpose(joined) and joined.is_contiguous():
        return _transposed(joined[0].flatten(1)).view(1, *joined.shape[2:], -1).permute(0, 3, 1, 2)
    return joined.contiguous(memory_format=torch.channels_last)


def planar(x: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
    """A convolution's result as planes, in which work on single channels is fastest."""
    if _opencv_can_transpose(x) and x.is_contiguous(memory_format=torch.channels_last):
        return _transposed(x[0].permute(1, 2, 0).flatten(0, 1)).view(x.shape).to(dtype)
    return x.to(dtype, memory_format=torch.contiguous_format).contiguous()


class Residual(nn.Module):
    """x + conv(relu(conv(x)))."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = conv(width, width)
        self.second = init_near_zero(conv(width, width), 0.5)

    def forward(self, x: Tensor) -> Tensor:
        out: Tensor = self.second(self.first(x, leak=0.0), plus=x)
        return out


def residuals(width: int, count: int) -> nn.Sequential:
    return nn.Sequential(*(Residual(width) for _ in range(count)))


class Up(nn.Module):
    """A 1x1 convolution and a pixel shuffle, added to a skip connection in one pass over memory."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.expand = conv(inputs, 4 * outputs, 1)

    def forward(self, x: Tensor, skip: Tensor) -> Tensor:
        batch, _, height, width = x.shape
        cells = self.expand(x).permute(0, 2, 3, 1).reshape(batch, height, width, 2, -1).transpose(2, 3)
        total: Tensor = skip.permute(0, 2, 3, 1).reshape(batch, height, 2, width, -1) + cells
        return total.reshape(batch, 2 * height, 2 * width, -1).permute(0, 3, 1, 2)


def imagenet_normalised(rgb: Tensor) -> Tensor:
    channels = zip(rgb.unbind(1), (0.485, 0.456, 0.406), (0.229, 0.224, 0.225), strict=True)
    return torch.stack([(plane - mean) / sigma for plane, mean, sigma in channels], dim=1)


def expand_like(x: Tensor, like: Tensor) -> Tensor:
    """A (N, C, 1, 1) or (N, C, H, W) map at the size of `like`."""
    return x.expand(len(like), -1, *like.shape[2:])


class UNet(nn.Module):
    """A U-Net with `block(width)` at every scale, down and up. It keeps `widths[0]` channels."""

    def __init__(self, widths: tuple[int, ...], block: Callable[[int], nn.Module], *, skip_size: int = 0) -> None:
        super().__init__()
        self.encoder = nn.ModuleList(map(block, widths))
        self.down = nn.ModuleList(nn.Conv2d(fine, coarse, 2, 2) for fine, coarse in pairwise(widths))
        self.skip = nn.ModuleList(conv(w, w, skip_size) if skip_size else nn.Identity() for w in widths[:-1])
        self.up = nn.ModuleList(Up(coarse, fine) for fine, coarse in pairwise(widths))
        self.decoder = nn.ModuleList(map(block, widths[:-1]))

    def forward(self, x: Tensor) -> Tensor:
        skips = [self.encoder[0](x)]
        for level, down in enumerate(self.down, start=1):
            skips.append(self.encoder[level](down(skips[-1])))
        out: Tensor = skips.pop()
        for level in reversed(range(len(skips))):
            out = self.decoder[level](self.up[level](out, self.skip[level](skips[level])))
        return out
