"""The loss that the compact networks learn from. Each term is a logarithm, so light and heavy noise count alike."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

_UNSEEN_ERROR = 0.7 / 255
"""The root-mean-square error of single samples below which little is left to gain."""
_UNSEEN_BLOTCH = 0.3 / 255
"""The same for the mean of an area."""
_BLOTCH_SIDES = (4, 16)
"""In positions of 2x2 pixels."""
_HARM_BLOCK_SIDE = 8
"""In positions of 2x2 pixels."""
_HARMLESS_RATIO = 10**0.1
"""One decibel."""


@dataclass(frozen=True)
class BalancedObjective:
    harm: float = 0.0
    """The weight of `harm`."""
    blotches: float = 0.0
    """The weight of `blotch_error`."""

    def __call__(self, frames: list[Tensor], noisy: list[Tensor], targets: list[Tensor]) -> Tensor:
        error = balanced_error(frames, targets)
        if self.harm:
            error = error + self.harm * harm(frames, noisy, targets)
        if self.blotches:
            error = error + self.blotches * blotch_error(frames, targets)
        return error


def balanced_error(frames: list[Tensor], targets: list[Tensor]) -> Tensor:
    """The logarithm of each clip's mean squared error."""
    error = (torch.stack(frames) - torch.stack(targets)).square().mean(dim=(0, 2, 3, 4))
    return torch.log(error + _UNSEEN_ERROR**2).mean()


def harm(frames: list[Tensor], noisy: list[Tensor], targets: list[Tensor]) -> Tensor:
    """By how much blocks come out over 1 dB worse than they went in, as a mean logarithm."""
    wanted = torch.cat(targets)

    def block_errors(pictures: list[Tensor]) -> Tensor:
        squares = (torch.cat(pictures) - wanted).square().mean(dim=1, keepdim=True)
        return functional.avg_pool2d(squares, _HARM_BLOCK_SIDE, ceil_mode=True) + _UNSEEN_ERROR**2

    return (block_errors(frames) / block_errors(noisy)).div(_HARMLESS_RATIO).log().relu().mean()


def blotch_error(frames: list[Tensor], targets: list[Tensor]) -> Tensor:
    """`balanced_error` of the means of areas, for luma and chroma apart. A squared error hardly counts those."""
    error = torch.cat(frames) - torch.cat(targets)
    terms = []
    for side in _BLOTCH_SIDES:
        means = functional.avg_pool2d(error, side, ceil_mode=True).unflatten(0, (len(frames), -1))
        for part in (means[:, :, :4].mean(dim=2, keepdim=True), means[:, :, 4:]):
            terms.append(torch.log(part.square().mean(dim=(0, 2, 3, 4)) + _UNSEEN_BLOTCH**2))
    return torch.stack(terms).mean()
