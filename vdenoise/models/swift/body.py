"""swift's U-Net, in floating point, and in 8-bit integers by torch's own kernels."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor, nn

from vdenoise.models.swift.conditioning import Conditioning
from vdenoise.models.swift.config import SwiftConfig
from vdenoise.nn.fused import Conv
from vdenoise.nn.int8 import MIDDLE, Int8Conv, Quantisation, interleaved, leaked
from vdenoise.nn.layers import Up, channels_last, conv, init_near_zero, planar, residuals
from vdenoise.nn.whitening import soft_clip

_RANGE_IN_CHECKPOINTS = "reach"
LEAK = 0.3
"""The head leaks, so that subtracting the noise need not be learned through a ReLU."""
VIEW_LIMIT = 6.0
"""Inputs in units of the noise are squashed to this."""
_HINT_LIMIT, DESCRIPTION_LIMIT = 2.0, 5.0
_CLIPPED_SHARE, _RANGE_SHARE = 1e-3, 0.7
"""Clipping the rarest values of the busiest clip costs less than coarser steps for all."""


class Body(nn.Module):
    """A U-Net. Its third level also sees the picture's own coarse detail, where colour blotches live."""

    def __init__(self, config: SwiftConfig, *, views: int, hints: int, colours: int, outputs: int) -> None:
        super().__init__()
        self.widths = widths = config.widths
        self.limits = torch.tensor([VIEW_LIMIT] * views + [_HINT_LIMIT] * hints, device="cpu")
        self.head = conv(views + hints, widths[0])
        self.described = config.bands + 1
        self.noise = nn.ModuleList(init_near_zero(conv(self.described, width, 1), 0.5) for width in widths[:2])
        self.coarse = init_near_zero(conv(colours, widths[2]), 0.5)
        self.encoder = nn.ModuleList(map(residuals, widths, config.encoder))
        self.down = nn.ModuleList(Conv(fine, coarse, 2, 2) for fine, coarse in pairwise(widths))
        self.up = nn.ModuleList(Up(coarse, fine) for fine, coarse in pairwise(widths))
        self.decoder = nn.ModuleList(map(residuals, widths, config.decoder))
        self.tail = init_near_zero(conv(widths[0], outputs))
        if config.integer:
            self.register_buffer(_RANGE_IN_CHECKPOINTS, torch.zeros(len(self.stages()), max(widths)))

    @property
    def activation_range(self) -> Tensor:
        """With `config.integer`, how far each channel of each of `stages` strays from zero. All zero until measured."""
        return self.get_buffer(_RANGE_IN_CHECKPOINTS)

    def forward(self, views: list[Tensor], hints: list[Tensor], coarse: Tensor, noise: Conditioning) -> Tensor:
        """`views` and `coarse` are in units of the noise; `hints` lie within two of zero."""
        x = channels_last(*(soft_clip(view, VIEW_LIMIT) for view in views), *hints)
        skips = [self.encoder[0](self.head(x, self.noise[0](channels_last(noise.description)), leak=LEAK))]
        added = {
            1: self.noise[1](channels_last(noise.half_description)),
            2: self.coarse(channels_last(soft_clip(coarse, VIEW_LIMIT))),
        }
        for level, down in enumerate(self.down, start=1):
            skips.append(self.encoder[level](down(skips[-1], added.get(level))))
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
            self.activation_range[stage, : len(largest)].clamp_(min=_RANGE_SHARE * largest)

        self.activation_range.fill_(0.01)
        groups = enumerate(self.stages())
        hooks = [layer.register_forward_hook(partial(note, stage)) for stage, group in groups for layer in group]
        try:
            yield
        finally:
            for hook in hooks:
                hook.remove()


def _soft_clipped(view: Tensor) -> tuple[Tensor, float, float]:
    return (view * (2 / VIEW_LIMIT)).sigmoid_(), 2 * MIDDLE, 0


def _head_with_noise(body: Body) -> nn.Conv2d:
    """The head and the 1x1 convolution of the noise's description as one layer, which takes both inputs."""
    head, noise = body.head, body.noise[0]
    assert isinstance(noise, nn.Conv2d) and head.bias is not None and noise.bias is not None
    joined = conv(head.in_channels + noise.in_channels, head.out_channels)
    joined.weight = nn.Parameter(torch.cat([head.weight, nn.functional.pad(noise.weight, (1, 1, 1, 1))], dim=1))
    joined.bias = nn.Parameter(head.bias + noise.bias)
    return joined


def _description_bytes(description: Tensor) -> tuple[Tensor, float, float]:
    return description, MIDDLE / DESCRIPTION_LIMIT, MIDDLE


class Int8Body:
    """A measured `Body` for one frame at a time, on a CPU."""

    def __init__(self, body: Body) -> None:
        sums, insides = body.quantisations()

        def pairs(blocks: nn.Module, outside: Quantisation) -> list[tuple[Int8Conv, Int8Conv]]:
            made = []
            for first, second in (block.children() for block in blocks.children()):
                inside = insides[first]
                made.append((Int8Conv(first, outside, inside), Int8Conv(second, inside, outside)))
            return made

        def halves(up: nn.Module, fine: Quantisation, coarse: Quantisation) -> list[Int8Conv]:
            """One convolution for the even rows and one for the odd, each giving two columns."""
            both, count = Quantisation(fine.steps.repeat(2)), 2 * len(fine.steps)
            return [Int8Conv(next(up.children()), coarse, both, slice(at, at + count)) for at in (0, count)]

        self.noise = body.noise
        self.head = Int8Conv(body.head, Quantisation.signed(body.limits), sums[0])
        described = torch.full((body.described,), DESCRIPTION_LIMIT)
        self.mapped_head = Int8Conv(
            _head_with_noise(body), Quantisation.signed(torch.cat([body.limits, described])), sums[0]
        )
        self.half_noise = Int8Conv(body.noise[1], Quantisation.signed(described), sums[1])
        self.half_noise.bias.zero_()
        self.coarse = Int8Conv(body.coarse, Quantisation.signed(body.limits[: body.coarse.in_channels]), sums[2])
        self.encoder, self.decoder = (list(map(pairs, side, sums)) for side in (body.encoder, body.decoder))
        self.down = list(map(Int8Conv, body.down, sums, sums[1:]))
        self.up = list(map(halves, body.up, sums, sums[1:]))
        self.tail = Int8Conv(body.tail, sums[0], None)

    def __call__(self, views: list[Tensor], hints: list[Tensor], coarse: Tensor, noise: Conditioning) -> Tensor:
        inputs = [*map(_soft_clipped, views), *((hint, MIDDLE / _HINT_LIMIT, MIDDLE) for hint in hints)]
        # The frame's mean description is a bias. Where it varies, only the rest has to fit into bytes.
        mean = noise.half_description.mean(dim=(2, 3), keepdim=True)
        with torch.autocast("cpu", enabled=False):
            shifts = [layer(mean) for layer in self.noise]
        if noise.is_uniform:
            x = self.head(interleaved(inputs), shifts[0])
        else:
            x = self.mapped_head(interleaved([*inputs, _description_bytes(noise.description)]))
        skips = [_through(self.encoder[0], leaked(x, LEAK))]
        for level, down in enumerate(self.down, start=1):
            x = down(skips[-1], shifts[1] if level == 1 else None)
            if level == 1 and not noise.is_uniform:
                x = self.half_noise.add_to(x, interleaved([_description_bytes(noise.half_description - mean)]))
            if level == 2:
                x = self.coarse.add_to(x, interleaved([_soft_clipped(coarse)]))
            skips.append(_through(self.encoder[level], x))
        x = skips.pop()
        for level in reversed(range(len(skips))):
            skip = skips.pop()
            cells = skip.permute(0, 2, 3, 1).view(x.shape[2], 2, x.shape[3], -1)
            for rows, half in zip(cells.unbind(1), self.up[level], strict=True):
                rows.copy_(half.add_to(rows.contiguous()[None].permute(0, 3, 1, 2), x)[0].permute(1, 2, 0))
            x = _through(self.decoder[level], skip)
        return planar(self.tail(x))


def _through(blocks: list[tuple[Int8Conv, Int8Conv]], x: Tensor) -> Tensor:
    for first, second in blocks:
        x = second.add_to(x, first(x))
    return x
