"""swift's step by the native kernels. `Swift._step` is the definition, and the tests hold this to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.profiler import record_function

from vdenoise.media.picture import Array
from vdenoise.models.fusion.average import odds_of_average
from vdenoise.models.swift.config import SwiftConfig
from vdenoise.models.swift.merge import MAX_LOGIT, Merge
from vdenoise.native.conv import MAX_TAPS, OUTPUTS_AT_ONCE, QUAD, Grid, NativeConv, Term
from vdenoise.native.library import kernels, run
from vdenoise.nn.body import DESCRIPTION_LIMIT, LEAK, VIEW_LIMIT, Body
from vdenoise.nn.int8 import MIDDLE, Quantisation
from vdenoise.nn.whitening import describe, frozen_shares, noise_scale

CONVOLUTIONS_PROFILED_AS = "native convolutions"
_EVIDENCE = 4
"""The merge's inputs for each neighbour."""
_MAX_NEIGHBOURS, _MAX_HIDDEN = 8, 24


def suits_native(config: SwiftConfig) -> bool:
    """Whether there are kernels, and they can run a network of this shape."""
    widest = max(9 * max(config.widths) // QUAD, 9 * config.merge_width)
    return (
        kernels() is not None
        and config.space == "yuv420"
        and all(width % OUTPUTS_AT_ONCE == 0 for width in config.widths)
        and config.future < _MAX_NEIGHBOURS
        and config.hidden <= _MAX_HIDDEN
        and widest <= MAX_TAPS
    )


def _weight(layer: nn.Module) -> Array:
    return layer.get_parameter("weight").detach().numpy()


def _bias(*layers: nn.Module) -> Array:
    return np.sum([layer.get_parameter("bias").detach().numpy() for layer in layers], axis=0)  # type: ignore[no-any-return]


def _resized(planes: Sequence[Array] | Array, height: int, width: int, how: int = cv2.INTER_LINEAR) -> Array:
    out = np.empty((len(planes), height, width), np.float32)
    for plane, target in zip(planes, out, strict=True):
        cv2.resize(plane, (width, height), target, interpolation=how)
    return out


def _blurred(planes: Sequence[Array] | Array) -> Array:
    out = np.empty((len(planes), *planes[0].shape), np.float32)
    for plane, target in zip(planes, out, strict=True):
        cv2.blur(plane, (5, 5), target, borderType=cv2.BORDER_REPLICATE)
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


@dataclass(frozen=True)
class _Noise:
    """`conditioning.Conditioning` in the kernels' forms."""

    levels: Tensor
    scale: Array
    unit: Array
    coarse_unit: Array
    frozen: Array
    description: Grid
    half_description: Grid
    merge_description: Grid

    @classmethod
    def of(cls, levels: Tensor, height: int, width: int, bands: int) -> _Noise:
        scale = _resized(noise_scale(levels, "yuv420")[0, 3:5].contiguous().numpy(), height, width)
        unit, description = 1 / scale, describe(levels, bands)[0].contiguous().numpy()
        steps = description * (MIDDLE / DESCRIPTION_LIMIT)
        as_floats = Grid(len(description), height // 2, width // 2)
        as_floats.planes[:] = _resized(description, height // 2, width // 2)
        return cls(
            levels=levels,
            scale=scale,
            unit=unit,
            coarse_unit=_resized(unit, height // 4, width // 4, cv2.INTER_AREA)[[0, 1, 1]],
            frozen=_resized(frozen_shares(levels)[0].contiguous().numpy(), height, width),
            description=_byte_grid(steps, height, width),
            half_description=_byte_grid(steps, height // 2, width // 2),
            merge_description=as_floats,
        )


class _NativeMerge:
    """In floats: it is small, and the weights store no ranges for it."""

    def __init__(self, merge: Merge, config: SwiftConfig) -> None:
        self.averages = config.averages
        layers = [merge.head, merge.against_draft] if config.draft_widths else [merge.head]
        noise, self.of_missing = np.split(_weight(merge.noise), [config.bands + 1], axis=1)
        joined = Term(np.concatenate([_weight(layer) for layer in layers], axis=1))
        self.head = NativeConv([joined, Term(noise)], _bias(merge.noise, *layers), slope=0)
        self.middle = NativeConv([Term(_weight(merge.body[1]), dilation=2)], _bias(merge.body[1]), slope=0)
        self.tail = NativeConv([Term(_weight(merge.body[3]))], _bias(merge.body[3]))

    def __call__(
        self, bases: list[Array], neighbours: list[Array | None], smooth: Array, hidden: Array, noise: _Noise
    ) -> Array:
        """The weight of each neighbour. `bases` are the frame and any draft, with which they are compared."""
        _, height, width = smooth.shape
        missing = np.array([neighbour is None for neighbour in neighbours], np.float32)
        if missing.all():
            return np.zeros((len(neighbours), height, width), np.float32)
        inputs, first = Grid(self.head.terms[0].planes, height // 2, width // 2), 1 + len(hidden)
        frame, rows = bases[0], height // 2
        run("merge_context", rows, frame, smooth, noise.unit, hidden, len(hidden), inputs.fields, width, shared=True)
        for base in bases:
            for neighbour in neighbours:
                if neighbour is None:
                    inputs.planes[first : first + _EVIDENCE] = 0
                else:
                    run("merge_evidence", rows, neighbour, base, noise.unit, inputs.fields, first, width, shared=True)
                first += _EVIDENCE
        with record_function(CONVOLUTIONS_PROFILED_AS):
            features = self.head(inputs, noise.merge_description, shift=self.of_missing[..., 0, 0] @ missing)
            logits = self.tail(self.middle(features)).planes[: len(neighbours)]
        odds = np.exp(np.minimum(2 * logits, MAX_LOGIT), order="C")
        if self.averages:
            odds[0] = odds_of_average(torch.from_numpy(2 * logits[0]), torch.from_numpy(inputs.planes[1])).numpy()
        odds *= (1 - missing)[:, None, None]
        return _resized(odds / (1 + odds.sum(axis=0)), height, width)


class _NativeBody:
    def __init__(self, body: Body) -> None:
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
        bias = _bias(*(layer for layer, _ in parts))
        per_step = 1 / target.steps.numpy() if target else np.ones_like(bias)
        terms = []
        for layer, source in parts:
            assert isinstance(layer, nn.Conv2d)
            weight = _weight(layer) * source.steps.numpy()[:, None, None] * per_step[:, None, None, None]
            terms.append(Term(weight[order], source.zero, stride=layer.stride[0]))
        return NativeConv(terms, (bias * per_step)[order], slope=slope)

    def _up(self, up: nn.Module, fine: Quantisation, coarse: Quantisation) -> NativeConv:
        # From row, column, channel to row, group of four channels, column, channel.
        order = np.arange(4 * len(fine.steps)).reshape(2, 2, -1, QUAD).transpose(0, 2, 1, 3).ravel()
        return self._conv([(next(up.children()), coarse)], Quantisation(fine.steps.repeat(4)), order=order)

    def __call__(self, inputs: Grid, coarse: Grid, noise: _Noise) -> Grid:
        skips = [self._through(self.encoder[0], self.head(inputs, noise.description, zero=MIDDLE))]
        added = {1: [noise.half_description], 2: [coarse]}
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


class NativeStep:
    """For one frame at a time, of weights that no longer change."""

    def __init__(self, merge: Merge, body: Body, config: SwiftConfig) -> None:
        self.config, self.merge, self.body = config, _NativeMerge(merge, config), _NativeBody(body)
        self._last_noise: _Noise | None = None

    def _noise(self, levels: Tensor, height: int, width: int) -> _Noise:
        """One map serves several frames."""
        noise = self._last_noise
        if noise is None or noise.unit.shape[1:] != (height, width) or not torch.equal(noise.levels, levels):
            noise = self._last_noise = _Noise.of(levels, height, width, self.config.bands)
        return noise

    def __call__(
        self,
        frame: Tensor,
        neighbours: list[Tensor | None],
        previous: Tensor | None,
        hidden: Tensor,
        levels: Tensor,
        drafts: list[Tensor],
    ) -> list[Tensor]:
        """The fields of the next state."""

        def planes(tensor: Tensor) -> Array:
            return tensor[0].contiguous().numpy()

        last, *others = (None if other is None else planes(other) for other in (previous, *neighbours))
        noise = self._noise(levels, *frame.shape[2:])
        state = self._step(planes(frame), others, last, planes(hidden), noise, list(map(planes, drafts)))
        return [torch.from_numpy(field)[None] for field in state]

    def _step(
        self,
        frame: Array,
        neighbours: list[Array | None],
        previous: Array | None,
        hidden: Array,
        noise: _Noise,
        drafts: list[Array],
    ) -> tuple[Array, Array, Array]:
        _, height, width = frame.shape
        change, means = np.empty_like(frame), np.empty((3, height, width), np.float32)
        run("mean_luma", height, frame, means, width)
        smooth = _blurred([means[0], *frame[4:]])
        weights = self.merge([frame, *drafts[:1]], neighbours, smooth, hidden, noise)

        inputs = Grid(self.body.head.terms[0].planes, height, width, MIDDLE)
        addresses = np.array([0 if other is None else other.ctypes.data for other in neighbours], np.uintp)
        draft, next_draft = drafts or (None, None)
        carried = np.empty_like(hidden)
        average = np.empty_like(frame) if self.config.averages else None
        given = (frame, smooth, noise.unit, addresses, weights, len(neighbours), previous, hidden, len(hidden))
        frozen, gains = (noise.frozen, np.empty_like(noise.frozen)) if self.config.averages else (None, None)
        made = (frozen, inputs.fields, change, means, average, carried, gains)
        run("body_inputs", height, *given, draft, next_draft, *made, width, shared=True)
        coarse = _resized(means, height // 4, width // 4, cv2.INTER_AREA)
        coarse = np.tanh((coarse - _blurred(coarse)) * noise.coarse_unit / VIEW_LIMIT) * MIDDLE
        with record_function(CONVOLUTIONS_PROFILED_AS):
            outputs = self.body(inputs, _byte_grid(coarse, height // 4, width // 4), noise)

        power = means[:1]
        first_learned = int(self.config.averages)
        seen = (outputs.fields, frame, noise.unit, gains, previous, draft)
        run("gated_change", height, *seen, change, power, carried, first_learned, len(carried), width, shared=True)
        run("apply_change", height, frame, noise.scale, self._limit(power), change, width, shared=True)
        return change, change if average is None else average, carried

    def _limit(self, power: Array) -> Array:
        """The gain that holds the change to `most_change`."""
        _, height, width = power.shape
        if not (limit := self.config.most_change):
            return np.ones_like(power)
        excess = _blurred(_resized(power, height // 2, width // 2, cv2.INTER_AREA)) / np.float32(limit**2)
        return _resized(1 / np.sqrt(np.maximum(excess, 1)), height, width)
