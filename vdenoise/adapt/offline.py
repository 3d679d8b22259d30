"""Adapt a model to a whole video before denoising it."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from vdenoise.adapt import blindspot, frozen, paper
from vdenoise.adapt.examples import STACK, Cropper, Example, crop_side, flipped, is_usable, mf2f_examples
from vdenoise.adapt.learner import Learner
from vdenoise.adapt.mf2f import Mf2f, give_tuned_noise
from vdenoise.adapt.trial import reason_for_no_gain, trial_runs, try_out
from vdenoise.backends.device import Device
from vdenoise.errors import Notify, VdenoiseError, ignore
from vdenoise.models.base import Denoiser
from vdenoise.models.tuned_noise import TunedNoise
from vdenoise.nn.flips import Flip
from vdenoise.pipeline.analysed import AnalysedFrame

Run = Iterable[AnalysedFrame]
_RUNS = 10
_STACKS_IN_RUN = 3
_PAPER_STACKS_IN_RUN = 10
"""So that all of the paper's videos, of a hundred frames, are learned from."""
_CROPS = 384
_HELD_OUT_CROPS = 64
_STEPS = 200
_MAP_STEPS = 400
_RUNS_FOR_ONE_HELD_OUT = 4
_CHECKS = 3
_MIRROR_EVERY = 25
"""Steps. The network would otherwise learn its crops' own noise by heart."""


@dataclass(frozen=True)
class Plan:
    """`tune` is one of MF2F's choices, or `blind-spot`. It ends after `steps` or `minutes`, whichever is first."""

    tune: str = "weights"
    flow: str = "dis"
    steps: int | None = None
    minutes: float | None = None
    from_scratch: bool = False
    paper: bool = False
    """MF2F as published."""

    @property
    def window(self) -> int:
        return blindspot.CLIP if self.tune == "blind-spot" else STACK

    @property
    def may_give_up(self) -> bool:
        """Whoever asks for a number of steps or minutes gets them."""
        return self.tune == "weights" and not (self.steps or self.minutes)

    def progress(self, step: int, seconds: float) -> float:
        default_steps = paper.STEPS if self.paper else _MAP_STEPS if self.tune == "map" else _STEPS
        steps = self.steps or (np.inf if self.minutes else default_steps)
        return min(1, max(step / steps, seconds / 60 / (self.minutes or np.inf)))

    def runs(self, frames: int) -> list[range]:
        """Which frames to learn from: all of a short video, or short runs from all over a long one."""
        if frames <= self.window:
            raise VdenoiseError(
                f"adapting needs at least {self.window + 1} frames ({self.window} for a stack, and one more "
                f"so that a stack can be held out), and this clip has {frames}."
            )
        stacks = _PAPER_STACKS_IN_RUN if self.paper else _STACKS_IN_RUN
        length = self.window + stacks - 1
        if frames <= self.window + _RUNS * stacks:
            return [range(frames)]
        return [range(first, first + length) for first in np.linspace(0, frames - length, _RUNS).astype(int)]


@dataclass(frozen=True)
class Outcome:
    improved: bool
    steps: int
    loss_before: float
    loss_after: float
    """On the held-out frames, with the weights that were kept."""
    interrupted: bool = False
    learned_noise: TunedNoise | None = None
    """Where learning ended, even if that proved no better than the measurement."""
    reason: str | None = None
    """What about the video is the likely reason, if MF2F gained nothing."""


def _windows(runs: Iterable[Run], length: int) -> Iterator[list[AnalysedFrame]]:
    for run in runs:
        window: list[AnalysedFrame] = []
        for frame in run:
            window = [*window[1 - length :], frame]
            if len(window) == length and is_usable(window):
                yield window


def adapt(
    model: Denoiser,
    device: Device,
    plan: Plan,
    *,
    frames: int,
    read: Callable[[range], Run],
    notify: Notify = ignore,
    on_progress: Callable[[float], None] = lambda progress: None,
) -> Outcome:
    """Tune `model` in place on a video of `frames` frames, of which `read` gives any run.

    The model is left as it was unless the loss on held-out frames really fell. Ctrl-C keeps the best so far.
    """
    runs = plan.runs(frames)
    rng = np.random.default_rng(0)
    spec = model.spec
    if plan.paper:
        return _adapt_as_published(model, device, plan, _windows(map(read, runs), STACK), on_progress)
    if plan.may_give_up:
        trial = try_out(model, device, _windows(map(read, trial_runs(frames)), STACK), plan.flow)
        if trial and not trial.is_promising:
            return Outcome(False, trial.steps, trial.loss, trial.loss, reason=trial.reason)
    crops = max(4, _CROPS // sum(len(run) - plan.window + 1 for run in runs))
    groups: list[list[Example]] = []
    evidence = []
    for window in _windows(map(read, runs), plan.window):
        middle = window[len(window) // 2]
        if not crop_side(spec, middle.packed.shape[1:]):
            raise VdenoiseError("the frames are too small to adapt on.")
        if plan.tune == "blind-spot":
            cropper = Cropper(window, spec)
            groups.append([cropper.anywhere(rng) for _ in range(crops)])
        else:
            groups.append(mf2f_examples(window, spec, plan.flow, crops, rng, plan.tune))
            evidence.append(frozen.freshness(window, spec.space))
        if len(groups) == 1 and plan.tune == "blind-spot":
            blindspot.check_independent(middle.profile)
    if len(groups) < 2:
        raise _no_stacks(plan)
    held_out = [example for group in groups[1::_RUNS_FOR_ONE_HELD_OUT] for example in group]
    held_out = [held_out[index] for index in rng.permutation(len(held_out))[:_HELD_OUT_CROPS]]
    examples = [
        example for index, group in enumerate(groups) if index % _RUNS_FOR_ONE_HELD_OUT != 1 for example in group
    ]

    untuned = model.tuned_noise
    learner: Learner
    if plan.tune == "blind-spot":
        learner = blindspot.BlindSpot(model, device, from_scratch=plan.from_scratch)
    else:
        give_tuned_noise(model, plan.tune, middle)
        learner = Mf2f(model, device, plan.tune)
        if frozen.is_frozen(evidence):
            notify(frozen.WARNING)
            learner.is_frozen = True
    outcome = _learn(learner, plan, examples, held_out, on_progress)
    if not outcome.improved:
        model.tuned_noise = untuned
    if outcome.improved or outcome.interrupted or plan.tune != "weights":
        return outcome
    return replace(outcome, reason=reason_for_no_gain(held_out, evidence))


def _no_stacks(plan: Plan) -> VdenoiseError:
    return VdenoiseError(f"adapting needs {plan.window + 1} different frames in a row without a cut, and found none.")


def _adapt_as_published(
    model: Denoiser,
    device: Device,
    plan: Plan,
    stacks: Iterable[list[AnalysedFrame]],
    on_progress: Callable[[float], None],
) -> Outcome:
    """Nothing is held out, and the last weights are kept whatever they score."""
    examples = []
    for stack in stacks:
        give_tuned_noise(model, plan.tune, stack[0])
        examples.append(paper.whole_example(stack, model.spec))
    if not examples:
        raise _no_stacks(plan)
    learner = paper.PaperMf2f(model, device, plan.tune)
    watched = examples[:: -(-len(examples) // paper.BATCH)]
    before = learner.measure(model, watched).mean()
    began = time.monotonic()
    steps = 0
    interrupted = False
    try:
        while plan.progress(steps, time.monotonic() - began) < 1:
            learner.step(examples)
            steps += 1
            on_progress(plan.progress(steps, time.monotonic() - began))
    except KeyboardInterrupt:
        interrupted = True
    after = learner.measure(model, watched).mean()
    return Outcome(bool(after < before), steps, float(before), float(after), interrupted, model.tuned_noise)


def _learn(
    learner: Learner, plan: Plan, examples: list[Example], held_out: list[Example], on_progress: Callable[[float], None]
) -> Outcome:
    before = best = learner.measure(learner.start, held_out)
    kept = learner.start.state_dict()
    began = time.monotonic()
    checks = 0
    step = 0
    interrupted = False
    space = learner.model.spec.space

    def check() -> None:
        nonlocal best, kept
        after = learner.measure(learner.model, held_out)
        if learner.is_better(before, after) and after[:, 0].mean() < best[:, 0].mean():
            best = after
            kept = copy.deepcopy(learner.model.state_dict())

    try:
        for step in count(1):
            learner.step(examples, min(1, step / 5, 2 * (1 - plan.progress(step - 1, time.monotonic() - began))))
            on_progress(progress := plan.progress(step, time.monotonic() - began))
            if int(progress * _CHECKS) > checks:
                checks = int(progress * _CHECKS)
                check()
            if progress >= 1:
                break
            if step % _MIRROR_EVERY == 0 and plan.tune == "weights" and space != "bayer":
                flip = Flip(vertical=True) if step // _MIRROR_EVERY % 2 else Flip(horizontal=True)
                examples = [flipped(example, space, flip) for example in examples]
    except KeyboardInterrupt:
        interrupted = True
        check()
    learned_noise = copy.deepcopy(learner.model.tuned_noise)
    learner.model.load_state_dict(kept)
    return Outcome(
        improved=best is not before,
        steps=step,
        loss_before=float(before[:, 0].mean()),
        loss_after=float(best[:, 0].mean()),
        interrupted=interrupted,
        learned_noise=learned_noise,
    )
