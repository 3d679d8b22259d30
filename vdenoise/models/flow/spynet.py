"""SPyNet (Ranjan and Black, CVPR 2017), with BasicSR's tensor names, and the GDN motion refiner that follows it."""

from __future__ import annotations

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from vdenoise.nn.layers import channels_last, conv, imagenet_normalised, init_near_zero
from vdenoise.tensors.filters import blur
from vdenoise.tensors.warp import scale_flow, warp


class _Level(nn.Module):
    def __init__(self, widths: tuple[int, ...], kernel: int) -> None:
        super().__init__()
        hidden = [layer for a, b in pairwise((8, *widths)) for layer in (conv(a, b, kernel), nn.ReLU())]
        self.basic_module = nn.Sequential(*hidden, init_near_zero(conv(widths[-1], 2, kernel)))

    def forward(self, x: Tensor) -> Tensor:
        out: Tensor = self.basic_module(x)
        return out


class SpyNet(nn.Module):
    """The compact form has two narrow levels and stops at half size: it only corrects a flow."""

    def __init__(self, compact: bool = False) -> None:
        super().__init__()
        levels, widths, kernel = (2, (8, 16, 8, 8), 3) if compact else (6, (32, 64, 32, 16), 7)
        self.shrink = 2 if compact else 1
        self.basic_module = nn.ModuleList(_Level(widths, kernel) for _ in range(levels))

    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        size = first.shape[-2:]
        multiple = 2 ** (len(self.basic_module) - 1)
        working = [-(-length // self.shrink // multiple) * multiple for length in size]
        both = imagenet_normalised(torch.cat([first, second]))
        pyramid = [functional.interpolate(both, working, mode="bilinear")]
        for _ in self.basic_module[1:]:
            pyramid.append(functional.avg_pool2d(pyramid[-1], 2))
        flow = torch.zeros_like(pyramid[-1][: len(first), :2])
        for level, images in zip(self.basic_module, reversed(pyramid), strict=True):
            a, b = images.chunk(2)
            flow = scale_flow(flow, a.shape[-2:], align_corners=True)
            flow = flow + level(channels_last(a, warp(b, flow), flow))
        return scale_flow(flow, size)


class Gdn(nn.Module):
    """Generalised divisive normalisation (Balle et al. 2016), or its inverse. Squaring keeps its weights positive."""

    def __init__(self, width: int, *, inverse: bool = False) -> None:
        super().__init__()
        self.inverse = inverse
        self.beta = nn.Parameter(torch.ones(width))
        self.gamma = nn.Parameter((0.1 * torch.eye(width) + 1e-4).sqrt().flatten())

    def forward(self, x: Tensor) -> Tensor:
        gamma = self.gamma.square().view(len(self.beta), -1, 1, 1)
        norm = functional.conv2d(x * x, gamma, self.beta.square() + 1e-6).sqrt()
        return x * norm if self.inverse else x / norm


class MotionRefiner(nn.Module):
    """A small auto-encoder that mends a noisy flow. Sides must be multiples of 4."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.encoder = nn.Sequential(conv(2, width, stride=2), Gdn(width), conv(width, width, stride=2))
        last = init_near_zero(nn.ConvTranspose2d(width, 2, 4, 2, 1), 0.01)
        self.decoder = nn.Sequential(nn.ConvTranspose2d(width, width, 4, 2, 1), Gdn(width, inverse=True), last)

    def forward(self, flow: Tensor) -> Tensor:
        # What needs mending is where a flow departs from its surroundings, not how fast they move.
        rough = flow - blur(flow)
        correction: Tensor = self.decoder(self.encoder(rough.clamp(-8, 8)))
        return flow + correction.float()
