"""swift's U-Net, in floating point and in 8-bit integers."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor, nn

from vdenoise.models.fused import Conv
from vdenoise.models.integer import MIDDLE, Coding, IntegerConv, interleaved, leaked
from vdenoise.models.layers import Up, channels_last, conv, planar, residuals, small
from vdenoise.models.swift.config import SwiftConfig
from vdenoise.models.whitening import DESCRIPTION, halve, squash

_LEAK = 0.3
"""The head leaks, so that subtracting the noise need not be learned through a ReLU."""
_LIMIT = 6.0
"""Inputs in units of the noise are squashed to this."""
_HINT_LIMIT = 2.0
_CLIPPED_SHARE, _REACH_SHARE = 1e-3, 0.7
"""Clipping the rarest values of the busiest clip costs less than coarser steps for all."""


class Body(nn.Module):
    """A U-Net. Its third level also sees the picture's own coarse detail, where colour blotches live."""

    reach: Tensor
    """With `config.integer`, how far each channel of each of `stages` strays from zero. All zero until measured."""

    def __init__(self, config: SwiftConfig, views: int, hints: int, colours: int, outputs: int) -> None:
        super().__init__()
        self.widths = widths = config.widths
        self.limits = torch.tensor([_LIMIT] * views + [_HINT_LIMIT] * hints, device="cpu")
        self.head = conv(views + hints, widths[0])
        self.noise = nn.ModuleList(small(conv(DESCRIPTION, width, 1), 0.5) for width in widths[:2])
        self.coarse = small(conv(colours, widths[2]), 0.5)
        self.encoder = nn.ModuleList(map(residuals, widths, config.encoder))
        self.down = nn.ModuleList(Conv(fine, coarse, 2, 2) for fine, coarse in pairwise(widths))
        self.up = nn.ModuleList(Up(coarse, fine) for fine, coarse in pairwise(widths))
        self.decoder = nn.ModuleList(map(residuals, widths, config.decoder))
        self.tail = small(conv(widths[0], outputs))
        if config.integer:
            self.register_buffer("reach", torch.zeros(len(self.stages()), max(widths)))

    def forward(self, views: list[Tensor], hints: list[Tensor], coarse: Tensor, noise: Tensor) -> Tensor:
        """`views` and `coarse` are in units of the noise; `hints` lie within two of zero."""
        x = channels_last(*(squash(view, _LIMIT) for view in views), *hints)
        skips = [self.encoder[0](self.head(x, self.noise[0](noise), leak=_LEAK))]
        told = {1: self.noise[1](halve(noise)), 2: self.coarse(channels_last(squash(coarse, _LIMIT)))}
        for level, down in enumerate(self.down, start=1):
            skips.append(self.encoder[level](down(skips[-1], told.get(level))))
        x = skips.pop()
        for level in reversed(range(len(skips))):
            x = self.decoder[level](self.up[level](x, skips.pop()))
        return planar(self.tail(x))

    def grown_from(self, smaller: Body) -> dict[str, Tensor]:
        """This body's weights with those of `smaller` set into them, and nothing new feeding anything old."""
        given, grown = smaller.state_dict(), {}
        for name, parameter in self.named_parameters():
            new, old = parameter.detach().contiguous().clone(), given.get(name)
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
        levels, entries = range(len(self.widths)), [self.head, *self.down]
        sums = [[entries[level], *self.up[level : level + 1].children(), *self.blocks(level)] for level in levels]
        return sums + [[block.get_submodule("first")] for level in levels for block in self.blocks(level)]

    @contextmanager
    def measuring(self) -> Iterator[None]:
        """Set `reach` from the calls made meanwhile."""

        def note(stage: int, layer: nn.Module, inputs: object, output: Tensor) -> None:
            values = output.float().transpose(0, 1).flatten(1)
            # The head's bytes are made before it leaks.
            values = torch.minimum(values, values / _LEAK) if layer is self.head else values
            largest = values.abs().topk(1 + int(values.shape[1] * _CLIPPED_SHARE)).values[:, -1]
            self.reach[stage, : len(largest)].clamp_(min=_REACH_SHARE * largest)

        self.reach.fill_(0.01)
        groups = enumerate(self.stages())
        hooks = [layer.register_forward_hook(partial(note, stage)) for stage, group in groups for layer in group]
        try:
            yield
        finally:
            for hook in hooks:
                hook.remove()


def _squashed(view: Tensor) -> tuple[Tensor, float, float]:
    return (view * (2 / _LIMIT)).sigmoid_(), 2 * MIDDLE, 0


class IntegerBody:
    """A measured `Body` for one frame with one noise profile, on a CPU."""

    def __init__(self, body: Body) -> None:
        sums = [Coding.signed(reach[:width]) for reach, width in zip(body.reach, body.widths, strict=False)]
        insides = dict(zip((group[0] for group in body.stages()), body.reach, strict=True))

        def pairs(blocks: nn.Module, outside: Coding) -> list[tuple[IntegerConv, IntegerConv]]:
            made = []
            for first, second in (block.children() for block in blocks.children()):
                inside = Coding.rectified(insides[first][: len(outside.steps)])
                made.append((IntegerConv(first, outside, inside), IntegerConv(second, inside, outside)))
            return made

        def halves(up: nn.Module, fine: Coding, coarse: Coding) -> list[IntegerConv]:
            """One convolution for the even rows and one for the odd, each giving two columns."""
            both, count = Coding(fine.steps.repeat(2)), 2 * len(fine.steps)
            return [IntegerConv(next(up.children()), coarse, both, slice(at, at + count)) for at in (0, count)]

        self.noise = body.noise
        self.head = IntegerConv(body.head, Coding.signed(body.limits), sums[0])
        self.coarse = IntegerConv(body.coarse, Coding.signed(body.limits[: body.coarse.in_channels]), sums[2])
        self.encoder, self.decoder = (list(map(pairs, side, sums)) for side in (body.encoder, body.decoder))
        self.down = list(map(IntegerConv, body.down, sums, sums[1:]))
        self.up = list(map(halves, body.up, sums, sums[1:]))
        self.tail = IntegerConv(body.tail, sums[0], None)

    def __call__(self, views: list[Tensor], hints: list[Tensor], coarse: Tensor, noise: Tensor) -> Tensor:
        x = interleaved([*map(_squashed, views), *((hint, MIDDLE / _HINT_LIMIT, MIDDLE) for hint in hints)])
        with torch.autocast("cpu", enabled=False):
            shifts = [layer(noise) for layer in self.noise]
        skips = [_through(self.encoder[0], leaked(self.head(x, shifts[0]), _LEAK))]
        for level, down in enumerate(self.down, start=1):
            x = down(skips[-1], shifts[1] if level == 1 else None)
            if level == 2:
                x = self.coarse.add_to(x, interleaved([_squashed(coarse)]))
            skips.append(_through(self.encoder[level], x))
        x = skips.pop()
        for level in reversed(range(len(skips))):
            skip = skips.pop()
            cells = skip.permute(0, 2, 3, 1).view(x.shape[2], 2, x.shape[3], -1)
            for rows, half in zip(cells.unbind(1), self.up[level], strict=True):
                rows.copy_(half.add_to(rows.contiguous()[None].permute(0, 3, 1, 2), x)[0].permute(1, 2, 0))
            x = _through(self.decoder[level], skip)
        return planar(self.tail(x))


def _through(blocks: list[tuple[IntegerConv, IntegerConv]], x: Tensor) -> Tensor:
    for first, second in blocks:
        x = second.add_to(x, first(x))
    return x
