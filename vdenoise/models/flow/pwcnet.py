"""PWC-Net (Sun et al., CVPR 2018) in plain torch, with the tensor names that STBN's checkpoints use."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise, product

import torch
from torch import Tensor, nn
from torch.nn import functional

from vdenoise.nn.layers import conv, init_near_zero
from vdenoise.tensors.warp import scale_flow, warp

_NAMES = ("netOne", "netTwo", "netThr", "netFou", "netFiv", "netSix")


@dataclass(frozen=True)
class _Size:
    features: tuple[int, ...]
    dense: tuple[int, ...]
    refiner: tuple[int, ...]
    dilations: tuple[int, ...]
    radius: int
    unit: float
    """Pixels of flow for one unit of the network's output."""


_PAPER = _Size(
    (16, 32, 64, 96, 128, 196), (128, 128, 96, 64, 32), (128, 128, 128, 96, 64, 32), (1, 2, 4, 8, 16, 1), 4, 20
)
_COMPACT = _Size((8, 8, 16), (8, 8), (8, 8), (1, 2), 1, 1)


def _block(inputs: int, outputs: int, stride: int = 1, dilation: int = 1) -> list[nn.Module]:
    return [conv(inputs, outputs, stride=stride, dilation=dilation), nn.LeakyReLU(0.1)]


def cost_volume(first: Tensor, second: Tensor, radius: int) -> Tensor:
    """The mean product of features at each displacement, the horizontal one varying fastest."""
    height, width = first.shape[-2:]
    padded = functional.pad(second, (radius,) * 4)
    shifts = product(range(2 * radius + 1), repeat=2)
    costs = [(first * padded[..., y : y + height, x : x + width]).mean(dim=1) for y, x in shifts]
    return functional.leaky_relu(torch.stack(costs, dim=1), 0.1)


class _Decoder(nn.Module):
    def __init__(self, size: _Size, level: int, coarser: int) -> None:
        super().__init__()
        self.radius = size.radius
        self.to_pixels = size.unit / 2**level
        self.depth = len(size.dense)
        self.width = (2 * size.radius + 1) ** 2
        if coarser:
            self.width += size.features[level - 1] + 4
            self.netUpflow = nn.ConvTranspose2d(2, 2, 4, 2, 1)
            self.netUpfeat = nn.ConvTranspose2d(coarser, 2, 4, 2, 1)
        for name, outputs in zip(_NAMES, size.dense, strict=False):
            self.add_module(name, nn.Sequential(*_block(self.width, outputs)))
            self.width += outputs
        self.netSix = nn.Sequential(init_near_zero(conv(self.width, 2)))

    def forward(self, first: Tensor, second: Tensor, coarser: tuple[Tensor, Tensor] | None) -> tuple[Tensor, Tensor]:
        if coarser is None:
            stack = cost_volume(first, second, self.radius)
        else:
            flow = self.netUpflow(coarser[0])
            features = self.netUpfeat(coarser[1])
            # The published weights were used with a shift that is larger by size / (size - 1).
            stretch = [self.to_pixels * length / max(1, length - 1) for length in first.shape[:1:-1]]
            shift = torch.stack([flow[:, 0] * stretch[0], flow[:, 1] * stretch[1]], dim=1)
            moved = warp(functional.pad(second, (0, 0, 0, 0, 0, 1), value=1), shift, padding="zeros")
            costs = cost_volume(first, moved[:, :-1] * (moved[:, -1:] > 0.999), self.radius)
            stack = torch.cat([costs, first, flow, features], dim=1)
        for name in _NAMES[: self.depth]:
            stack = torch.cat([self.get_submodule(name)(stack), stack], dim=1)
        return self.netSix(stack), stack


class PwcNet(nn.Module):
    """The compact form has three narrow levels: it only corrects a flow."""

    def __init__(self, compact: bool = False) -> None:
        super().__init__()
        size = self.size = _COMPACT if compact else _PAPER
        self.netExtractor = nn.ModuleDict(
            {
                name: nn.Sequential(*_block(a, b, 2), *_block(b, b), *_block(b, b))
                for name, (a, b) in zip(_NAMES, pairwise((3, *size.features)), strict=False)
            }
        )
        width = 0
        for level in range(len(size.features), 1, -1):
            decoder = _Decoder(size, level, width)
            self.add_module(_NAMES[level - 1], decoder)
            width = decoder.width
        steps = zip(pairwise((width, *size.refiner)), size.dilations, strict=True)
        layers = [layer for (a, b), dilation in steps for layer in _block(a, b, dilation=dilation)]
        self.netRefiner = nn.ModuleDict({"netMain": nn.Sequential(*layers, init_near_zero(conv(size.refiner[-1], 2)))})

    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        size = first.shape[-2:]
        multiple = 2 ** len(self.size.features)
        x = functional.interpolate(torch.cat([first, second]), [n + -n % multiple for n in size], mode="bilinear")
        pyramid = []
        for extract in self.netExtractor.values():
            x = extract(x)
            pyramid.append(x)
        estimate = None
        for level in range(len(pyramid), 1, -1):
            estimate = self.get_submodule(_NAMES[level - 1])(*pyramid[level - 1].chunk(2), estimate)
        assert estimate is not None
        flow = estimate[0] + self.netRefiner["netMain"](estimate[1])
        return scale_flow(flow * (self.size.unit / 4), size)
