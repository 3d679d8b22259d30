"""swift's first step: how much of each aligned neighbour to merge into a frame."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from vdenoise.models.swift.average import odds_of_average
from vdenoise.models.swift.config import SwiftConfig
from vdenoise.nn.layers import channels_last, conv, init_near_zero, planar
from vdenoise.nn.whitening import cell_means, mean_size, soft_clip
from vdenoise.tensors.filters import downsample, upsample

MAX_LOGIT = 8


class Merge(nn.Module):
    """Weighs each aligned neighbour by how well it matches, working at half the grid's size."""

    def __init__(self, config: SwiftConfig, colours: int) -> None:
        super().__init__()
        self.space = config.space
        self.averages = config.averages
        neighbours, width = config.future + 1, config.merge_width
        self.neighbours = neighbours
        self.head = conv(neighbours * (colours + 1) + 1 + config.hidden, width)
        self.noise = conv(config.bands + 1 + neighbours, width, 1)
        self.body = nn.Sequential(
            nn.ReLU(), conv(width, width, dilation=2), nn.ReLU(), init_near_zero(conv(width, neighbours))
        )
        if config.draft_widths:
            self.against_draft = init_near_zero(conv(neighbours * (colours + 1), width), 0)

    def forward(
        self, differences: list[Tensor | None], texture: Tensor, hidden: Tensor, noise: Tensor, draft: Tensor | None
    ) -> Tensor:
        """Weights that sum to one: the frame's own, then one for each neighbour. A missing neighbour gets none.

        `noise` is the description of the noise, at half the size of the grid.
        """
        hidden = downsample(hidden)
        parts = [torch.log1p(downsample(texture)), hidden]
        if all(d is None for d in differences):
            return functional.pad(torch.ones_like(texture), (0, 0, 0, 0, 0, len(differences)))
        parts += self._evidence(differences)
        missing = torch.cat([torch.full_like(noise[:, :1], d is None) for d in differences], dim=1)
        condition = self.noise(channels_last(noise, missing))
        if draft is not None:
            closer = self._evidence([None if d is None else d - draft for d in differences])
            condition = self.against_draft(channels_last(*closer), condition)
        logits = planar(self.body(self.head(channels_last(*parts), condition))) * 2
        odds = torch.exp(logits.clamp(max=MAX_LOGIT))
        if self.averages:
            odds = torch.cat([odds_of_average(logits[:, :1], hidden[:, :1].float()), odds[:, 1:]], dim=1)
        odds = odds * (1 - missing[..., :1, :1])
        weights = functional.pad(odds, (0, 0, 0, 0, 1, 0), value=1) / (1 + odds.sum(dim=1, keepdim=True))
        return upsample(weights).to(texture.dtype)

    def noise_weights_from(self, other: Merge) -> Tensor:
        """The weights of `other.noise`, with zeros for the bands that it is not told."""
        old = other.noise.weight.detach()
        new = torch.zeros_like(self.noise.weight)
        if len(old) != len(new) or old.shape[1] > new.shape[1] or other.neighbours != self.neighbours:
            return old
        described = old.shape[1] - self.neighbours
        new[:, :described], new[:, -self.neighbours :] = old[:, :described], old[:, described:]
        return new

    def _evidence(self, differences: list[Tensor | None]) -> list[Tensor]:
        """The size and the colour of each difference; zeros for a missing one. One batch takes a GPU fewer launches."""
        known = [d for d in differences if d is not None]
        sizes = torch.log(torch.cat([downsample(mean_size(d[:, :4])) for d in known]) + 0.2) * 2
        colours = soft_clip(cell_means(torch.cat([downsample(d) for d in known]), self.space) * 2, 4)
        evidence = list(torch.cat([sizes.to(colours.dtype), colours], dim=1).chunk(len(known)))
        for place, difference in enumerate(differences):
            if difference is None:
                evidence.insert(place, torch.zeros_like(evidence[0]))
        return evidence
