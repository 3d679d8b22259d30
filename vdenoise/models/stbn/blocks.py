"""STBN's blocks, with its authors' tensor names.

The masked convolution reads only odd offsets, and every later step moves by even ones. So nothing here
may pool, resize, normalise, or convolve without dilation 2: a pixel would then see itself.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from vdenoise.nn.fused import Conv
from vdenoise.nn.layers import channels_last, conv


class MaskedConv(nn.Conv2d):
    """A 3x3 convolution without its centre tap. Saved weights may have one, so the mask is applied at every call."""

    mask: Tensor

    def __init__(self, width: int) -> None:
        super().__init__(width, width, 3, padding=1)
        self.register_buffer("mask", torch.ones_like(self.weight))
        self.mask[:, :, 1, 1] = 0

    def forward(self, input: Tensor) -> Tensor:
        return functional.conv2d(input, self.weight * self.mask, self.bias, padding=1)


class Series(nn.Sequential):
    """Layers in series. A convolution and the ReLU after it take one pass over memory."""

    def forward(self, x: Tensor) -> Tensor:
        layers = list(self)
        while layers:
            layer = layers.pop(0)
            if isinstance(layer, Conv) and layers and isinstance(layers[0], nn.ReLU):
                x = layer(x, leak=0.0)
                layers.pop(0)
            else:
                x = layer(x)
        return x


class Body(nn.Module):
    """Layers in series, with a skip around them if `residual`."""

    def __init__(self, *layers: nn.Module, residual: bool = True) -> None:
        super().__init__()
        self.body = Series(*layers)
        self.residual = residual

    def forward(self, x: Tensor) -> Tensor:
        out: Tensor = self.body(x)
        return x + out if self.residual else out


def _unit_layers(width: int, groups: int = 1) -> list[nn.Module]:
    return [conv(width, width, dilation=2, groups=groups), nn.ReLU(inplace=True), conv(width, width, 1)]


def _units(width: int, count: int) -> list[Body]:
    return [Body(*_unit_layers(width)) for _ in range(count)]


def _pointwise(inputs: int, outputs: int) -> list[nn.Module]:
    return [conv(inputs, outputs, 1), nn.ReLU(inplace=True)]


class BlindCell(nn.Module):
    """`hints` is the number of extra channels, already blind, that join after the mask and again at the end."""

    def __init__(self, inputs: int, width: int, units: int, hints: int = 0) -> None:
        super().__init__()
        self.head = Series(*_pointwise(inputs, width))
        mixing = [
            *_pointwise(width, width),
            *_pointwise(width, width),
            *_units(width, units),
            *_pointwise(width, width),
        ]
        self.branch1 = Body(MaskedConv(width), nn.ReLU(inplace=True), *mixing, residual=False)
        self.tail = Series(
            *_pointwise(width, width // 2), *_pointwise(width // 2, width // 2), conv(width // 2, width, 1)
        )
        if hints:
            self.hint = conv(hints, 2 * width, 1)

    def forward(self, x: Tensor, hints: Tensor | None = None) -> Tensor:
        x = self.branch1.body[0](self.head(x))
        # Adding half of a tensor's interleaved channels takes eight times as long as copying them first.
        early, late = (0, 0) if hints is None else map(channels_last, self.hint(hints).chunk(2, dim=1))
        blind = self.branch1.body[1](x.add_(early))
        out: Tensor = self.tail(self.branch1.body[2:](blind))
        return out if hints is None else out.add_(late).add_(blind)


class Projection(nn.Module):
    """The merge block, and the output head: residual units between two linear maps."""

    def __init__(self, width: int, outputs: int, units: int) -> None:
        super().__init__()
        self.convs = nn.Sequential(
            conv(width, width, 1, bias=False), *_units(width, units), conv(width, outputs, 1, bias=False)
        )

    def forward(self, x: Tensor) -> Tensor:
        out: Tensor = self.convs(x)
        return out


def patch_unshuffle(x: Tensor) -> Tensor:
    """Cut each 4x4 tile into four 2x2 patches, which become channels. Row and column parity are kept."""
    batch, channels, height, width = x.shape
    tiles = x.permute(0, 2, 3, 1).reshape(batch, height // 4, 2, 2, width // 4, 2, 2, channels)
    patches = torch.stack([tiles[:, :, row, :, :, column] for row in (0, 1) for column in (0, 1)], dim=-1)
    return patches.reshape(batch, height // 2, width // 2, 4 * channels).permute(0, 3, 1, 2)


def patch_shuffle(x: Tensor) -> Tensor:
    """The inverse. Both stay in the channels-last layout, where they are many times faster."""
    batch, channels, height, width = x.shape
    tiles = x.permute(0, 2, 3, 1).reshape(batch, height // 2, 2, width // 2, 2, channels // 4, 2, 2)
    pixels = tiles.permute(0, 1, 6, 2, 3, 7, 4, 5).reshape(batch, 2 * height, 2 * width, channels // 4)
    return pixels.permute(0, 3, 1, 2)


class _GroupedUnit(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.body = Body(*_unit_layers(width, groups=2))

    def forward(self, x: Tensor) -> Tensor:
        out: Tensor = self.body(x)
        return out


class Srfe(nn.Module):
    """Spatial receptive field expansion: fuses the two directions at half size."""

    def __init__(self, width: int, inner: int, units: int) -> None:
        super().__init__()
        self.headConv = conv(8 * width, inner, dilation=2)
        self.body = nn.Sequential(*(Body(*(_GroupedUnit(inner) for _ in range(units))) for _ in range(2)))
        self.tailConv = nn.Sequential(conv(inner, inner, dilation=2), conv(inner, inner, 1), conv(inner, 4 * width, 1))

    def forward(self, forward: Tensor, backward: Tensor) -> Tensor:
        x = patch_unshuffle(channels_last(forward, backward))
        return patch_shuffle(self.tailConv(self.body(self.headConv(x))))
