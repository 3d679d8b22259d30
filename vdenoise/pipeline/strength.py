"""How much to remove: the dials for strength, and `--keep-grain`.

Below 1 a strength blends the result with the input. Above 1 the network is told of more noise, by `steering`. What
keeps the dial steady there is a filter after the network that grows with the strength.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from vdenoise.tensors.filters import rising
from vdenoise.tensors.operations import Operations

_MIN_SIGMA = 1 / 255
"""Above strength 1 there is taken to be this much noise at least, so that the dial works where none was measured."""
_WINDOWS = ((5, 0.4), (15, 0.2))
"""For each pass of the filter: its window, and the contrast that it halves, in sigmas for each unit of strength."""
_SHADOWS = (0.12, 0.45)
"""The shadows' own strength fades out between these brightnesses."""
_BLOTCH_CELL = 4
"""In pixels. Blotches are what is left of a plane at this much less than its size."""
_BLOTCH_BLUR = 0.7
"""A sigma in those cells."""
_EDGE_SIGMAS = 2.0
"""Colour is not smoothed across an edge of the luma that stands so far out of its noise."""


def shadow_factor(brightness: Tensor, shadow_strength: float) -> Tensor:
    """The factor on the strength at each place."""
    return rising(brightness, *_SHADOWS).mul_(1 - shadow_strength).add_(shadow_strength)


@dataclass(frozen=True)
class Dial:
    """For luma or for chroma."""

    ops: Operations
    strength: float
    coarse: float
    shadows: Tensor | None
    """A small map of `shadow_factor`."""
    cell: int = _BLOTCH_CELL

    @property
    def goes_beyond_network(self) -> bool:
        return self.strength > 1 or self.coarse > 1 or self.shadows is not None

    def _strength_over(self, planes: Tensor) -> Tensor:
        factor = torch.ones_like(planes[:, :1, :1, :1]) if self.shadows is None else self.shadows
        return self.ops.resize_map(factor, planes.shape[2:]) * self.strength

    def _cells(self, planes: Tensor) -> Tensor:
        return self.ops.shrink(planes, [max(1, side // self.cell) for side in planes.shape[2:]])

    def blotches_of(self, planes: Tensor) -> Tensor:
        return self.ops.resize_map(self.ops.gaussian(self._cells(planes), _BLOTCH_BLUR), planes.shape[2:])

    def strengthened(
        self, planes: Tensor, change: Tensor, sigma: Tensor, broad_sigma: Tensor, edges: Tensor | None
    ) -> Tensor:
        """The network's `change` to `planes`, with what a strength above 1 adds.

        The sigmas are (rows, columns) maps, of single samples and of the broadest band. `edges` is the luma in units of
        its noise, for the chroma.
        """
        result = planes + change
        if self.strength > 1 or self.shadows is not None:
            result = self._smoothed(result, sigma, self._strength_over(result) - 1, edges)
        if self.coarse > 1:
            cells = self._cells(result)
            excess = self._strength_over(cells) * (self.coarse - 1)
            smooth = self._smoothed(
                cells, broad_sigma / self.cell, excess, None if edges is None else self._cells(edges)
            )
            result = result + self.ops.resize_map(smooth - cells, planes.shape[2:])
        return result - planes

    def _smoothed(self, planes: Tensor, sigma: Tensor, excess: Tensor, edges: Tensor | None) -> Tensor:
        threshold = self.ops.resize_map(sigma.clamp(min=_MIN_SIGMA)[None, None], planes.shape[2:]) * excess.clamp(min=0)
        for window, contrast in _WINDOWS:
            limit = (threshold * contrast).square()
            if edges is not None:
                limit = limit / (1 + self._variance(edges, window)[1] / _EDGE_SIGMAS**2)
            # This is He, Sun and Tang's filter, guided by each plane itself.
            mean, variance = self._variance(planes, window)
            lost = limit / (variance + limit + 1e-12)
            planes = planes - self.ops.box(lost, window) * planes + self.ops.box(lost * mean, window)
        return planes

    def _variance(self, planes: Tensor, window: int) -> tuple[Tensor, Tensor]:
        mean = self.ops.box(planes, window)
        return mean, (self.ops.box(planes.square(), window) - mean.square()).clamp_(min=0)

    def weakened(self, change: Tensor, kept_grain: float = 0.0) -> Tensor:
        """`change` under the strengths below 1."""
        fine = 1 - kept_grain
        broad = min(1, self.coarse)
        if (fine, broad) != (1, 1):
            change = (change * fine).add_(self.blotches_of(change), alpha=broad - fine)
        if self.shadows is not None:
            return change * self._strength_over(change).clamp_(max=1)
        return change if self.strength >= 1 else change * self.strength
