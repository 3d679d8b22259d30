"""The shared U-Net in 8-bit integers, by torch's own kernels."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from vdenoise.nn.body import DESCRIPTION_LIMIT, HINT_LIMIT, LEAK, VIEW_LIMIT, Body
from vdenoise.nn.conditioning import Conditioning
from vdenoise.nn.int8 import MIDDLE, Int8Conv, Quantisation, interleaved, leaked
from vdenoise.nn.layers import conv, planar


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


class Int8Body(nn.Module):
    """A measured `Body` for one frame at a time, on a CPU."""

    def __init__(self, body: Body) -> None:
        super().__init__()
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

    def forward(self, views: list[Tensor], hints: list[Tensor], coarse: Tensor, noise: Conditioning) -> Tensor:
        inputs = [*map(_soft_clipped, views), *((hint, MIDDLE / HINT_LIMIT, MIDDLE) for hint in hints)]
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
