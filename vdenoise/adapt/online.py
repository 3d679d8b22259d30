"""MF2F while streaming.

A student keeps learning from the latest stacks. Each new stack is a test before it is learned from, and the model
in use takes the student's weights only while the student beats the starting weights on those tests.
"""

from __future__ import annotations

import copy
from collections import deque

import numpy as np

from vdenoise.adapt import frozen
from vdenoise.adapt.adapter import OnlineAdapter
from vdenoise.adapt.examples import STACK, Example, crop_side, is_usable, mf2f_examples
from vdenoise.adapt.learner import STANDARD_ERRORS
from vdenoise.adapt.mf2f import Mf2f, give_tuned_noise
from vdenoise.backends.device import Device
from vdenoise.errors import Notify, VdenoiseError, ignore
from vdenoise.media.picture import Array
from vdenoise.models.base import Denoiser
from vdenoise.pipeline.analysed import AnalysedFrame

_LOOK_AHEAD = STACK + 2
"""So that the first frames already have a tested student."""
_CROPS = 24
_TEST_CROPS = 16
_RATE_SHARE = 0.6
"""Of the offline learning rate."""
_REMEMBERED_STACKS = 6
_TESTS = 2
_FIRST_STACKS = 3
_FIRST_STEPS = 24
_STEPS = 4
_STANDARD_ERRORS_TO_SWITCH = 5.0
"""The student is tested at every frame, on crops that overlap, so now and then it passes the usual test by chance."""


class OnlineMf2f(OnlineAdapter):
    """For the pipeline that runs `model`."""

    latency = _LOOK_AHEAD - 1

    def __init__(self, model: Denoiser, device: Device, tune: str, flow: str, notify: Notify = ignore) -> None:
        super().__init__()
        self.model, self.device, self.tune, self.flow, self.notify = model, device, tune, flow, notify
        self.learner: Mf2f | None = None
        self.untuned = model.tuned_noise
        self.recent_examples: deque[list[Example]] = deque(maxlen=_REMEMBERED_STACKS)
        self.tests: deque[tuple[Array, Array]] = deque(maxlen=_TESTS)
        self.evidence: deque[float] = deque(maxlen=_REMEMBERED_STACKS)
        self.has_warned = False

    def push(self, frame: AnalysedFrame) -> list[AnalysedFrame]:
        self.waiting.append(frame)
        stack = list(self.waiting)[-STACK:]
        if len(stack) == STACK and is_usable(stack) and crop_side(self.model.spec, frame.packed.shape[1:]):
            self._learn(stack)
        return self._released(self.latency)

    def flush(self) -> list[AnalysedFrame]:
        if not (self.frames or self.learned) and (length := sum(frame.count for frame in self.waiting)) <= STACK:
            raise VdenoiseError(f"--mf2f needs at least {STACK + 1} frames, and this clip has {length}.")
        return self._released(0)

    def _student(self, frame: AnalysedFrame) -> Mf2f:
        student = copy.deepcopy(self.model)
        give_tuned_noise(student, self.tune, frame)
        learner = Mf2f(student, self.device, self.tune)
        # The test is against what would be used otherwise: the measured noise, which follows the video.
        learner.start.tuned_noise = self.untuned
        if self.learned:
            student.load_state_dict(self.learned)
        return learner

    def _learn(self, stack: list[AnalysedFrame]) -> None:
        learner = self.learner = self.learner or self._student(stack[0])
        examples = mf2f_examples(stack, self.model.spec, self.flow, _CROPS, learner.rng, self.tune)
        self.evidence.append(frozen.freshness(stack, self.model.spec.space))
        learner.is_frozen = frozen.is_frozen(self.evidence)
        if learner.is_frozen and not self.has_warned:
            self.has_warned = True
            self.notify(frozen.WARNING)
        if self.learned:
            test = examples[:_TEST_CROPS]
            self.tests.append((learner.measure(learner.start, test), learner.measure(learner.model, test)))
            before, after = (np.concatenate(losses) for losses in zip(*self.tests, strict=True))
            standard_errors = STANDARD_ERRORS if self.is_adapted else _STANDARD_ERRORS_TO_SWITCH
            self.is_adapted = learner.is_better(before, after, standard_errors)
            chosen = learner.model if self.is_adapted else learner.start
            self.model.tuned_noise = copy.deepcopy(chosen.tuned_noise)
            self.model.load_state_dict(chosen.state_dict())
        self.recent_examples.append(examples)
        remembered = [example for group in self.recent_examples for example in group]
        for _ in range(_FIRST_STEPS if len(self.recent_examples) <= _FIRST_STACKS else _STEPS):
            learner.step(remembered, _RATE_SHARE)
        self.learned = copy.deepcopy(learner.model.state_dict())

    def conclude(self) -> int:
        if self.adapted_frames:
            self.notify(
                f"MF2F: the adapted model was better, and so used, for {self.adapted_frames} of {self.frames} frames."
            )
        else:
            self.notify("MF2F: adapting did not beat the starting weights on this video, so they were used throughout.")
        return self.adapted_frames
