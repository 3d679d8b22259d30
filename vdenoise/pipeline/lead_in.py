"""Start each shot clean, with a network that carries its state forwards only.

The shot's first frames go through the network twice: backwards, as a short shot of their own, and then forwards. The
result fades from the first pass into the second. No state goes from one into the other, since the network would then
meet the same noise twice, and take it for picture.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

from torch import Tensor

from vdenoise.pipeline.frames import InferredFrame, MeasuredFrame
from vdenoise.stages import Stage


class LeadIn(Stage[MeasuredFrame, MeasuredFrame]):
    """Puts before each shot its first frame and the `frames` after that, in reverse."""

    def __init__(self, frames: int) -> None:
        self.latency = frames
        self.waiting: list[MeasuredFrame] = []

    def push(self, measured: MeasuredFrame) -> Iterator[MeasuredFrame]:
        if measured.frame.to_previous is None:
            yield from self.flush()
        elif not self.waiting:
            yield measured
            return
        self.waiting.append(measured)
        if len(self.waiting) > self.latency:
            yield from self.flush()

    def flush(self) -> Iterator[MeasuredFrame]:
        if len(self.waiting) > 1:
            yield from _backwards(self.waiting)
        while self.waiting:
            yield self.waiting.pop(0)


def _backwards(frames: list[MeasuredFrame]) -> Iterator[MeasuredFrame]:
    last = frames[-1]
    yield MeasuredFrame(replace(last.frame, to_previous=None, from_previous=None), last.noise, is_lead_in=True)
    for later, own in pairwise(reversed(frames)):
        turned = replace(own.frame, to_previous=later.frame.from_previous, from_previous=later.frame.to_previous)
        yield MeasuredFrame(turned, own.noise, is_lead_in=True)


class FadeFromLeadIn(Stage[InferredFrame, InferredFrame]):
    """Takes the lead-in out of the stream again, and blends its results into those of the shot's first frames."""

    def __init__(self) -> None:
        self.backward_results: list[Tensor] = []
        """The shot's first frame is the last of them."""
        self.length = 0

    def push(self, inferred: InferredFrame) -> Iterator[InferredFrame]:
        if inferred.frame.is_lead_in:
            self.backward_results.append(inferred.result)
            self.length = len(self.backward_results)
        elif self.backward_results:
            # Each pass counts by the frames that it has behind it.
            share = len(self.backward_results) / (self.length + 1)
            yield replace(inferred, result=inferred.result.lerp(self.backward_results.pop(), share))
        else:
            yield inferred
