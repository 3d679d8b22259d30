"""The U-Net that swift and the compact forms of the five published methods share."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor, nn

from vdenoise.nn.conditioning import Conditioning
from vdenoise.nn.fused import Conv
from vdenoise.nn.int8 import Quantisation
from vdenoise.nn.layers import Up, channels_last, conv, init_near_zero, planar, residuals
from vdenoise.nn.whitening import soft_clip

_RANGE_IN_CHECKPOINTS = "reach"
LEAK = 0.3
"""The head leaks, so that subtracting the noise need not be learned through a ReLU."""
VIEW_LIMIT = 6.0
"""Inputs in units of the noise are squashed to this."""
HINT_LIMIT = 2.0
DESCRIPTION_LIMIT = 5.0
_CLIPPED_SHARE = 1e-3
_SUM_RANGE_SHARE = 0.7
_INSIDE_RANGE_SHARE = 1.05
"""In a running sum, clipping the rarest values of the busiest clip costs less than coarser steps for all. Inside a
block the values are never negative, so their steps are twice as fine already, and clipping them costs more."""


@dataclass(frozen=True)
class BodyShape:
    widths: tuple[int, ...]
    """Channels at 1/2, 1/4, 1/8 ... of the picture's size."""
    encoder: tuple[int, ...]
    """Residual blocks at each size on the way down."""
    decoder: tuple[int, ...]
    """Residual blocks at each size on the way up, finest first."""
    hidden: int
    """Channels of learned features that it takes and gives, beside the picture."""
    bands: int
    """How many bands of the noise map it is told."""


class Body(nn.Module):
    """A U-Net. Its third level also sees the picture's own coarse detail, where colour blotches live."""

    def __init__(self, shape: BodyShape, *, views: int, hints: int, colours: int, outputs: int, integer: bool) -> None:
        """With `integer` it stores the range of every activation, so that it can run in 8-bit integers."""
        super().__init__()
        self.shape, self.integer = shape, integer
        self.widths = widths = shape.widths
        self.limits = torch.tensor([VIEW_LIMIT] * views + [HINT_LIMIT] * hints, device="cpu")
        self.head = conv(views + hints, widths[0])
        self.described = shape.bands + 1
        self.noise = nn.ModuleList(init_near_zero(conv(self.described, width, 1), 0.5) for width in widths[:2])
        self.coarse = init_near_zero(conv(colours, widths[2]), 0.5)
        self.encoder = nn.ModuleList(map(residuals, widths, shape.encoder))
        self.down = nn.ModuleList(Conv(fine, coarse, 2, 2) for fine, coarse in pairwise(widths))
        self.up = nn.ModuleList(Up(coarse, fine) for fine, coarse in pairwise(widths))
        self.decoder = nn.ModuleList(map(residuals, widths, shape.decoder))
        self.tail = init_near_zero(conv(widths[0], outputs))
        if integer:
            self.register_buffer(_RANGE_IN_CHECKPOINTS, torch.zeros(len(self.stages()), max(widths)))

    @property
    def activation_range(self) -> Tensor:
        """With `integer`, how far each channel of each of `stages` strays from zero. All zero until measured."""
        return self.get_buffer(_RANGE_IN_CHECKPOINTS)

    def forward(self, views: list[Tensor], hints: list[Tensor], coarse: Tensor, noise: Conditioning) -> Tensor:
        """`views` and `coarse` are in units of the noise; `hints` lie within two of zero."""
        x = channels_last(*(soft_clip(view, VIEW_LIMIT) for view in views), *hints)
        skips = [self.encoder[0](self.head(x, noise.through(self.noise[0], noise.description), leak=LEAK))]
        added = {
            1: noise.through(self.noise[1], noise.half_description),
            2: self.coarse(channels_last(soft_clip(coarse, VIEW_LIMIT))),
        }
        for level, down in enumerate(self.down, start=1):
            skips.append(self.encoder[level](down(skips[-1], added.get(level))))
        x = skips.pop()
        for level in reversed(range(len(skips))):
            x = self.decoder[level](self.up[level](x, skips.pop()))
        return planar(self.tail(x), noise.dtype)

    def grown_from(self, smaller: Body) -> dict[str, Tensor]:
        """This body's weights with those of `smaller` set into them, and nothing new feeding anything old."""
        given = smaller.state_dict()
        grown = {}
        for name, parameter in self.named_parameters():
            new = parameter.detach().contiguous().clone()
            old = given.get(name)
            if old is None:
                grown[name] = new.zero_() if ".second." in name else new
            elif all(have >= need for have, need in zip(new.shape, old.shape, strict=True)):
                # An upward convolution has one run of outputs for each corner of a cell.
                target, source = (t.unflatten(0, (4 if ".expand." in name else 1, -1)) for t in (new, old))
                target[:, : source.shape[1]] = 0
                target[tuple(map(slice, source.shape))] = source
                grown[name] = new
        return grown

    def blocks(self, level: int) -> list[nn.Module]:
        return [block for side in (self.encoder, self.decoder) if level < len(side) for block in side[level].children()]

    def stages(self) -> list[list[nn.Module]]:
        """Groups of layers whose outputs share a coding: each level's running sum, then the inside of each block."""
        levels = range(len(self.widths))
        entries = [self.head, *self.down]
        sums = [[entries[level], *self.up[level : level + 1].children(), *self.blocks(level)] for level in levels]
        return sums + [[block.get_submodule("first")] for level in levels for block in self.blocks(level)]

    def quantisations(self) -> tuple[list[Quantisation], dict[nn.Module, Quantisation]]:
        """Of each level's running sum; and of the inside of each block, by its first layer."""
        ranges = self.activation_range
        sums = [Quantisation.signed(limits[:width]) for limits, width in zip(ranges, self.widths, strict=False)]
        firsts = list(zip((group[0] for group in self.stages()), ranges, strict=True))[len(sums) :]
        return sums, {
            first: Quantisation.rectified(limits[: len(first.get_parameter("bias"))]) for first, limits in firsts
        }

    @contextmanager
    def measuring(self) -> Iterator[None]:
        """Set `activation_range` from the calls made meanwhile."""

        def note(stage: int, layer: nn.Module, inputs: object, output: Tensor) -> None:
            values = output.float().transpose(0, 1).flatten(1)
            # The head's bytes are made before it leaks.
            values = torch.minimum(values, values / LEAK) if layer is self.head else values
            largest = values.abs().topk(1 + int(values.shape[1] * _CLIPPED_SHARE)).values[:, -1]
            share = _SUM_RANGE_SHARE if stage < len(self.widths) else _INSIDE_RANGE_SHARE
            self.activation_range[stage, : len(largest)].clamp_(min=share * largest)

        self.activation_range.fill_(0.01)
        groups = enumerate(self.stages())
        hooks = [layer.register_forward_hook(partial(note, stage)) for stage, group in groups for layer in group]
        try:
            yield
        finally:
            for hook in hooks:
                hook.remove()
