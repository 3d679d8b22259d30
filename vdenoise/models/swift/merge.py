"""swift's first step: how much of each aligned neighbour to merge into a frame."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from vdenoise.models.layers import channels_last, conv, planar, small
from vdenoise.models.swift.config import SwiftConfig
from vdenoise.models.whitening import DESCRIPTION, cell_means, double, halve, squash


class Merge(nn.Module):
    """Weighs each aligned neighbour by how well it matches, working at half the grid's size."""

    def __init__(self, config: SwiftConfig, colours: int) -> None:
        super().__init__()
        self.space = config.space
        neighbours, width = config.future + 1, config.merge_width
        self.head = conv(neighbours * (colours + 1) + 1 + config.hidden, width)
        self.noise = conv(DESCRIPTION + neighbours, width, 1)
        self.body = nn.Sequential(nn.ReLU(), conv(width, width, dilation=2), nn.ReLU(), small(conv(width, neighbours)))
        if config.draft_widths:
            self.against_draft = small(conv(neighbours * (colours + 1), width), 0)

    def forward(
        self, differences: list[Tensor | None], texture: Tensor, hidden: Tensor, noise: Tensor, draft: Tensor | None
    ) -> Tensor:
        """Weights that sum to one: the frame's own, then one for each neighbour. A missing neighbour gets none."""
        parts = [torch.log1p(halve(texture)), halve(hidden)]
        known = next((d for d in differences if d is not None), None)
        if known is None:
            return functional.pad(torch.ones_like(texture), (0, 0, 0, 0, 0, len(differences)))
        evidence = [None if d is None else self._evidence(d) for d in differences]
        blank = torch.zeros_like(next(e for e in evidence if e is not None))
        parts += [blank if e is None else e for e in evidence]
        missing = torch.cat([torch.full_like(noise[:, :1], d is None) for d in differences], dim=1)
        condition = self.noise(halve(torch.cat([noise, missing], dim=1)))
        if draft is not None:
            closer = [blank if d is None else self._evidence(d - draft) for d in differences]
            condition = self.against_draft(channels_last(*closer), condition)
        logits = planar(self.body(self.head(channels_last(*parts), condition)))
        odds = torch.exp((logits * 2).clamp(max=8)) * (1 - missing[..., :1, :1])
        weights = functional.pad(odds, (0, 0, 0, 0, 1, 0), value=1) / (1 + odds.sum(dim=1, keepdim=True))
        return double(weights)

    def _evidence(self, difference: Tensor) -> Tensor:
        size = torch.log(halve(difference[:, :4].abs().mean(dim=1, keepdim=True)) + 0.2) * 2
        return torch.cat([size, squash(halve(cell_means(difference, self.space)) * 2, 4)], dim=1)
