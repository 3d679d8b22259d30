"""A few steps of MF2F on a few stacks, which show whether a whole run is worth its minutes.

On noise that the model has not seen, most of the gain comes in the first ten steps.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from vdenoise.adapt import frozen
from vdenoise.adapt.examples import STACK, Example, crop_side, mf2f_examples
from vdenoise.adapt.mf2f import Mf2f
from vdenoise.backends.device import Device
from vdenoise.models.base import Denoiser
from vdenoise.noise.profile import luma_sigma
from vdenoise.pipeline.analysed import AnalysedFrame

_STACKS = 4
_CROPS = 12
_STEPS = 10
_WARM_UP_STEPS = 3
_PROMISING_FALL = 0.012
"""As a share of the held-out loss in flat places. On noise that the model knows, it falls by under 1%."""
_LEAST_TRUSTED_SHARE = 0.25
_LEAST_NOISE = 1 / 255


@dataclass(frozen=True)
class Trial:
    is_promising: bool
    steps: int
    loss: float
    """On the held-out frames, with the starting weights."""
    reason: str


def trial_runs(frames: int) -> list[range]:
    """The frames of a few stacks, from all over the video."""
    firsts = np.unique(((np.arange(_STACKS) + 0.5) / _STACKS * (frames - STACK + 1)).astype(int))
    return [range(first, first + STACK) for first in firsts]


def try_out(model: Denoiser, device: Device, stacks: Iterable[list[AnalysedFrame]], flow: str) -> Trial | None:
    """`model` is left as it is. None if there are too few stacks to tell."""
    rng = np.random.default_rng(0)
    groups, freshnesses = [], []
    for stack in stacks:
        if not crop_side(model.spec, stack[0].packed.shape[1:]):
            return None
        groups.append(mf2f_examples(stack, model.spec, flow, _CROPS, rng))
        freshnesses.append(frozen.freshness(stack, model.spec.space))
    if len(groups) < 2:
        return None
    examples = [example for group in groups[::2] for example in group]
    held_out = [example for group in groups[1::2] for example in group]
    learner = Mf2f(copy.deepcopy(model), device, "weights")
    before = learner.measure(learner.start, held_out).mean(axis=0)
    for step in range(1, _STEPS + 1):
        learner.step(examples, min(1, step / _WARM_UP_STEPS))
    after = learner.measure(learner.model, held_out).mean(axis=0)
    is_promising = bool(after[1] < (1 - _PROMISING_FALL) * before[1])
    return Trial(is_promising, _STEPS, float(before[0]), reason_for_no_gain(held_out, freshnesses))


def reason_for_no_gain(examples: Sequence[Example], freshnesses: Sequence[float]) -> str:
    """The likeliest one, as a clause."""
    if frozen.is_frozen(freshnesses):
        return "its noise hardly changes from frame to frame, as after compression, and MF2F needs fresh noise"
    if np.median([float(luma_sigma(e.clip.noise[e.middle][0]).mean()) for e in examples]) < _LEAST_NOISE:
        return "it has almost no noise"
    trusted = [float(example.trusted.mean()) for example in examples if example.trusted is not None]
    if np.mean(trusted) < _LEAST_TRUSTED_SHARE:
        return "too little of its motion can be followed from frame to frame"
    return "the model already knows its kind of noise"
