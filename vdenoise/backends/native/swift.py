"""swift's step by the native kernels. `Swift.step` is the definition, and the tests hold this to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import cv2
import numpy as np
import torch
from torch import Tensor

from vdenoise.backends.native.body import NativeBody, bias_of, coarse_grid, resized, suits_kernels, weight_of
from vdenoise.media.picture import Array
from vdenoise.models.base import Clip, Denoiser
from vdenoise.models.swift.average import odds_of_average
from vdenoise.models.swift.config import SwiftConfig
from vdenoise.models.swift.merge import MAX_LOGIT, Merge
from vdenoise.models.swift.network import Aligned, Swift, SwiftState
from vdenoise.native.conv import MAX_TAPS, Grid, NativeConv, Term
from vdenoise.native.library import run
from vdenoise.nn.conditioning import Conditioning
from vdenoise.nn.int8 import MIDDLE
from vdenoise.nn.whitening import describe, frozen_shares, noise_scale

_EVIDENCE = 4
"""The merge's inputs for each neighbour."""
_MAX_NEIGHBOURS = 8
_MAX_HIDDEN = 24
_FLOATS_PER_POSITION = 140
"""For `Spec`. The kernels' activations are bytes."""


def swift_suits_kernels(model: Swift) -> bool:
    config = model.config
    fits = config.future < _MAX_NEIGHBOURS and config.hidden <= _MAX_HIDDEN and 9 * config.merge_width <= MAX_TAPS
    has_drafter_that_suits = model.drafter is None or swift_suits_kernels(model.drafter)
    return fits and config.space == "yuv420" and suits_kernels(model.body) and has_drafter_that_suits


def _blurred(planes: Sequence[Array] | Array) -> Array:
    out = np.empty((len(planes), *planes[0].shape), np.float32)
    for plane, target in zip(planes, out, strict=True):
        cv2.blur(plane, (5, 5), target, borderType=cv2.BORDER_REPLICATE)
    return out


@dataclass(frozen=True)
class _Noise:
    """`Conditioning` in the forms of swift.c, whose planes are one for luma and one for chroma."""

    scale: Array
    unit: Array
    coarse_unit: Array
    frozen: Array
    merge_description: Grid

    @classmethod
    def of(cls, noise: Conditioning) -> _Noise:
        (height, width), levels = noise.size, noise.levels
        scale = resized(noise_scale(levels, "yuv420")[0, 3:5].contiguous().numpy(), height, width)
        unit = 1 / scale
        description = Grid(noise.bands + 1, height // 2, width // 2)
        description.planes[:] = resized(describe(levels, noise.bands)[0].contiguous().numpy(), height // 2, width // 2)
        return cls(
            scale=scale,
            unit=unit,
            coarse_unit=resized(unit, height // 4, width // 4, cv2.INTER_AREA)[[0, 1, 1]],
            frozen=resized(frozen_shares(levels)[0].contiguous().numpy(), height, width),
            merge_description=description,
        )


class _NativeMerge:
    """In floats: it is small, and the weights store no ranges for it."""

    def __init__(self, merge: Merge, config: SwiftConfig) -> None:
        self.averages = config.averages
        layers = [merge.head, merge.against_draft] if config.draft_widths else [merge.head]
        noise, self.of_missing = np.split(weight_of(merge.noise), [config.bands + 1], axis=1)
        joined = Term(np.concatenate([weight_of(layer) for layer in layers], axis=1))
        self.head = NativeConv([joined, Term(noise)], bias_of(merge.noise, *layers), slope=0)
        self.middle = NativeConv([Term(weight_of(merge.body[1]), dilation=2)], bias_of(merge.body[1]), slope=0)
        self.tail = NativeConv([Term(weight_of(merge.body[3]))], bias_of(merge.body[3]))

    def __call__(
        self, bases: list[Array], neighbours: list[Array | None], smooth: Array, hidden: Array, noise: _Noise
    ) -> Array:
        """The weight of each neighbour. `bases` are the frame and any draft, with which they are compared."""
        _, height, width = smooth.shape
        missing = np.array([neighbour is None for neighbour in neighbours], np.float32)
        if missing.all():
            return np.zeros((len(neighbours), height, width), np.float32)
        inputs = Grid(self.head.terms[0].planes, height // 2, width // 2)
        first = 1 + len(hidden)
        frame, rows = bases[0], height // 2
        run("merge_context", rows, frame, smooth, noise.unit, hidden, len(hidden), inputs.fields, width, shared=True)
        for base in bases:
            for neighbour in neighbours:
                if neighbour is None:
                    inputs.planes[first : first + _EVIDENCE] = 0
                else:
                    run("merge_evidence", rows, neighbour, base, noise.unit, inputs.fields, first, width, shared=True)
                first += _EVIDENCE
        features = self.head(inputs, noise.merge_description, shift=self.of_missing[..., 0, 0] @ missing)
        logits = self.tail(self.middle(features)).planes[: len(neighbours)]
        odds = np.exp(np.minimum(2 * logits, MAX_LOGIT), order="C")
        if self.averages:
            odds[0] = odds_of_average(torch.from_numpy(2 * logits[0]), torch.from_numpy(inputs.planes[1])).numpy()
        odds *= (1 - missing)[:, None, None]
        return resized(odds / (1 + odds.sum(axis=0)), height, width)


def _planes(tensor: Tensor) -> Array:
    return tensor[0].contiguous().numpy()


class NativeSwift(Swift):
    """For one frame at a time, of weights that no longer change."""

    def __init__(self, model: Swift) -> None:
        Denoiser.__init__(self, model.config)
        # A run both ways holds many frames of floats, whatever the kernels hold.
        is_lighter = not model.config.both_ways
        self.spec = replace(model.spec, floats_per_position=_FLOATS_PER_POSITION) if is_lighter else model.spec
        self.processing, self.tuned_noise = model.processing, model.tuned_noise
        self.drafter = NativeSwift(model.drafter) if model.drafter else None
        self.native_merge = _NativeMerge(model.merge, model.config)
        self.native_body = NativeBody(model.body)
        self.noises = WeakKeyDictionary[Conditioning, _Noise]()

    def step(self, clip: Clip, t: int, aligned: Aligned, drafts: list[Tensor]) -> SwiftState:
        conditioning = clip.conditioning(t, "yuv420", self.config.bands)
        if (noise := self.noises.get(conditioning)) is None:
            noise = self.noises[conditioning] = _Noise.of(conditioning)
        frame, hidden = _planes(clip.frames[t]), _planes(aligned.hidden)
        previous, *neighbours = (None if x is None else _planes(x) for x in (aligned.previous, *aligned.neighbours))
        draft, next_draft = map(_planes, drafts) if drafts else (None, None)
        _, height, width = frame.shape

        means = np.empty((3, height, width), np.float32)
        run("mean_luma", height, frame, means, width)
        smooth = _blurred([means[0], *frame[4:]])
        weights = self.native_merge([frame] if draft is None else [frame, draft], neighbours, smooth, hidden, noise)

        inputs = Grid(self.native_body.head.terms[0].planes, height, width, MIDDLE)
        # What was warped for this step alone is overwritten with what the next step needs.
        change = np.empty_like(frame)
        carried = hidden
        average = None
        if self.config.averages:
            average = np.empty_like(frame) if neighbours[0] is None else neighbours[0]
        frozen, gains = (noise.frozen, np.empty_like(noise.frozen)) if self.config.averages else (None, None)
        addresses = np.array([0 if other is None else other.ctypes.data for other in neighbours], np.uintp)
        given = (frame, smooth, noise.unit, addresses, weights, len(neighbours), previous, hidden, len(hidden))
        made = (inputs.fields, change, means, average, carried, gains)
        run("body_inputs", height, *given, draft, next_draft, frozen, *made, width, shared=True)

        del neighbours, smooth, weights
        aligned.neighbours.clear()
        coarse = resized(means, height // 4, width // 4, cv2.INTER_AREA)
        outputs = self.native_body.on_grids(
            inputs, coarse_grid((coarse - _blurred(coarse)) * noise.coarse_unit), conditioning
        )

        power = means[:1]
        first_learned = int(self.config.averages)
        seen = (outputs.fields, frame, noise.unit, gains, previous, draft)
        run("gated_change", height, *seen, change, power, carried, first_learned, len(carried), width, shared=True)
        run("apply_change", height, frame, noise.scale, self._limit(power), change, width, shared=True)
        state = (change, change if average is None else average, carried)
        return SwiftState(*(torch.from_numpy(planes)[None] for planes in state))

    def _limit(self, power: Array) -> Array | None:
        """The gain that holds the change to `most_change`, if there is one."""
        _, height, width = power.shape
        if not (limit := self.config.most_change):
            return None
        excess = _blurred(resized(power, height // 2, width // 2, cv2.INTER_AREA)) / np.float32(limit**2)
        return resized(1 / np.sqrt(np.maximum(excess, 1)), height, width)
