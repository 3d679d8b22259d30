"""A small network that judges whether a blob is dust, from a close and a wide view of it and a few numbers."""

from __future__ import annotations

import torch
from torch import Tensor, nn

SIDE = 24
VIEW_PLANES = 4
NUMBERS = 7


def _tower() -> nn.Sequential:
    layers: list[nn.Module] = []
    for inputs, outputs, stride in ((VIEW_PLANES, 16, 2), (16, 24, 1), (24, 32, 2), (32, 32, 2)):
        layers += [nn.Conv2d(inputs, outputs, 3, stride, 1), nn.LeakyReLU(0.1)]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(32 * (SIDE // 8) ** 2, 48), nn.LeakyReLU(0.1))


class DustDetector(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.close, self.wide = _tower(), _tower()
        self.head = nn.Sequential(nn.Linear(2 * 48 + NUMBERS, 64), nn.LeakyReLU(0.1), nn.Linear(64, 1))

    def forward(self, views: Tensor, numbers: Tensor) -> Tensor:
        """The logarithm of the odds for dust. `views` is (N, 2, VIEW_PLANES, SIDE, SIDE)."""
        close, wide = (view.contiguous(memory_format=torch.channels_last) for view in views.unbind(1))
        odds: Tensor = self.head(torch.cat([self.close(close), self.wide(wide), numbers], dim=1))
        return odds[:, 0]
