"""The shared U-Net in 8-bit integers, on the native kernels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import cv2
import numpy as np
import torch
from torch import Tensor, nn

from vdenoise.media.picture import Array
from vdenoise.native.conv import MAX_TAPS, OUTPUTS_AT_ONCE, QUAD, Grid, NativeConv, Term
from vdenoise.native.library import run
from vdenoise.nn.body import DESCRIPTION_LIMIT, LEAK, VIEW_LIMIT, Body
from vdenoise.nn.conditioning import Conditioning
from vdenoise.nn.int8 import MIDDLE, Quantisation
from vdenoise.nn.whitening import describe


def suits_kernels(body: Body) -> bool:
    """Whether it has the ranges of its activations, and a shape that the kernels can run."""
    fits = all(width % OUTPUTS_AT_ONCE == 0 and 9 * width // QUAD <= MAX_TAPS for width in body.widths)
    return body.integer and bool(body.activation_range.any()) and fits


def weight_of(layer: nn.Module) -> Array:
    return layer.get_parameter("weight").detach().numpy()


def bias_of(*layers: nn.Module) -> Array:
    return np.sum([layer.get_parameter("bias").detach().numpy() for layer in layers], axis=0)  # type: ignore[no-any-return]


def resized(planes: Sequence[Array] | Array, height: int, width: int, how: int = cv2.INTER_LINEAR) -> Array:
    out = np.empty((len(planes), height, width), np.float32)
    for plane, target in zip(planes, out, strict=True):
        cv2.resize(plane, (width, height), target, interpolation=how)
    return out


def _byte_grid(values: Array, height: int, width: int) -> Grid:
    """(C, rows, columns) values, in steps from the middle byte, resized to a grid."""
    padded = np.pad(values, ((0, -len(values) % QUAD), (0, 0), (0, 0)))
    grid = Grid(len(padded) // QUAD, height, width, MIDDLE)
    for index, channels in enumerate(
        np.split(np.rint(padded + MIDDLE).clip(0, 255).astype(np.uint8), len(grid.planes))
    ):
        grid.set_bytes(index, cv2.resize(cv2.merge(list(channels)), (width, height)))
    return grid


def coarse_grid(coarse: Array) -> Grid:
    """Of coarse detail in units of the noise."""
    return _byte_grid(np.tanh(coarse / VIEW_LIMIT) * MIDDLE, *coarse.shape[1:])


@dataclass(frozen=True)
class _Description:
    """`Conditioning`'s, as bytes."""

    whole: Grid
    half: Grid

    @classmethod
    def of(cls, noise: Conditioning) -> _Description:
        steps = describe(noise.levels, noise.bands)[0].contiguous().numpy() * (MIDDLE / DESCRIPTION_LIMIT)
        height, width = noise.size
        return cls(_byte_grid(steps, height, width), _byte_grid(steps, height // 2, width // 2))


class NativeBody(nn.Module):
    """Stands in for a `Body`, for one frame at a time."""

    def __init__(self, body: Body) -> None:
        super().__init__()
        self.outputs = body.tail.out_channels
        self.descriptions = WeakKeyDictionary[Conditioning, _Description]()
        sums, insides = body.quantisations()
        described = Quantisation.signed(torch.full((body.described,), DESCRIPTION_LIMIT))
        views = Quantisation.signed(body.limits)
        self.head = self._conv([(body.head, views), (body.noise[0], described)], sums[0], slope=LEAK)
        coarse = Quantisation(views.steps[: body.coarse.in_channels])
        added: dict[int, list[tuple[nn.Module, Quantisation]]] = {
            1: [(body.noise[1], described)],
            2: [(body.coarse, coarse)],
        }
        self.down = [
            self._conv([(layer, sums[level - 1]), *added.get(level, [])], sums[level])
            for level, layer in enumerate(body.down, start=1)
        ]

        def pairs(blocks: nn.Module, outside: Quantisation) -> list[tuple[NativeConv, NativeConv]]:
            return [
                (self._conv([(first, outside)], insides[first]), self._conv([(second, insides[first])], outside))
                for first, second in (block.children() for block in blocks.children())
            ]

        self.encoder, self.decoder = (list(map(pairs, side, sums)) for side in (body.encoder, body.decoder))
        self.up = list(map(self._up, body.up, sums, sums[1:]))
        self.tail = self._conv([(body.tail, sums[0])], None)

    @staticmethod
    def _conv(
        parts: Sequence[tuple[nn.Module, Quantisation]],
        target: Quantisation | None,
        *,
        slope: float = 1.0,
        order: Array | slice = slice(None),
    ) -> NativeConv:
        """The sum of layers, each with the quantisation of its input. `order` is that of the outputs."""
        bias = bias_of(*(layer for layer, _ in parts))
        per_step = 1 / target.steps.numpy() if target else np.ones_like(bias)
        terms = []
        for layer, source in parts:
            assert isinstance(layer, nn.Conv2d)
            weight = weight_of(layer) * source.steps.numpy()[:, None, None] * per_step[:, None, None, None]
            terms.append(Term(weight[order], source.zero, stride=layer.stride[0]))
        return NativeConv(terms, (bias * per_step)[order], slope=slope)

    def _up(self, up: nn.Module, fine: Quantisation, coarse: Quantisation) -> NativeConv:
        # From row, column, channel to row, group of four channels, column, channel.
        order = np.arange(4 * len(fine.steps)).reshape(2, 2, -1, QUAD).transpose(0, 2, 1, 3).ravel()
        return self._conv([(next(up.children()), coarse)], Quantisation(fine.steps.repeat(4)), order=order)

    def forward(self, views: list[Tensor], hints: list[Tensor], coarse: Tensor, noise: Conditioning) -> Tensor:
        planes = [plane for part in (*views, *hints) for plane in part[0].float().contiguous().numpy()]
        addresses = np.array([plane.ctypes.data for plane in planes], np.uintp)
        height, width = noise.size
        inputs = Grid(self.head.terms[0].planes, height, width, MIDDLE)
        view_count = sum(view.shape[1] for view in views)
        run("planes_to_bytes", height, addresses, view_count, len(planes), inputs.fields, width, shared=True)
        outputs = self.on_grids(inputs, coarse_grid(coarse[0].float().numpy()), noise)
        return torch.from_numpy(outputs.planes[: self.outputs])[None]

    def on_grids(self, inputs: Grid, coarse: Grid, noise: Conditioning) -> Grid:
        if (description := self.descriptions.get(noise)) is None:
            description = self.descriptions[noise] = _Description.of(noise)
        skips = [self._through(self.encoder[0], self.head(inputs, description.whole, zero=MIDDLE))]
        added = {1: [description.half], 2: [coarse]}
        for level, down in enumerate(self.down, start=1):
            skips.append(self._through(self.encoder[level], down(skips[-1], *added.get(level, []), zero=MIDDLE)))
        x = skips.pop()
        for level in reversed(range(len(skips))):
            x = self._through(self.decoder[level], self.up[level].add_to(skips.pop(), x))
        return self.tail(x)

    @staticmethod
    def _through(blocks: list[tuple[NativeConv, NativeConv]], x: Grid) -> Grid:
        for first, second in blocks:
            # Saturating at a zero byte of 0 is the ReLU.
            second.add_to(x, first(x, zero=0))
        return x
