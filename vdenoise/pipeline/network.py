"""Run the model's calls in order, carry its state, and let no result pass that is not finite."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import torch

from vdenoise.backends.tiling import Tiler
from vdenoise.backends.transfers import Download
from vdenoise.errors import VdenoiseError
from vdenoise.models.base import Result, State
from vdenoise.pipeline.calls import Call
from vdenoise.pipeline.frames import InferredFrame
from vdenoise.stages import Stage


@dataclass(frozen=True)
class _Unchecked:
    call: Call
    state_before: State | None
    frames: list[InferredFrame]
    sums: Download


class Network(Stage[Call, InferredFrame]):
    """A result is checked only once later calls are under way, so that a GPU never waits for the verdict."""

    def __init__(self, tiler: Tiler) -> None:
        self.tiler, self.backend = tiler, tiler.backend
        self.latency = math.ceil(self.backend.transfers.delay / tiler.model.spec.chunk)
        self.gathers = Fraction(1, tiler.model.spec.chunk)
        self.unchecked = deque[_Unchecked]()
        self.state: State | None = None

    def push(self, call: Call) -> Iterator[InferredFrame]:
        self._run(call)
        return self._checked(left=self.latency)

    def flush(self) -> Iterator[InferredFrame]:
        return self._checked(left=0)

    def _run(self, call: Call) -> None:
        before = None if call.starts_scene else self.state
        result = self.tiler(call.clip, call.span, before, call.motion)
        frames = [self._inferred(call, result, t) for t in call.span]
        # Only float16 can overflow in the state alone.
        watched = result.tensors() if self.backend.device.precision == "float16" else result.frames
        sums = [tensor.sum(dtype=torch.float32) for tensor in {id(tensor): tensor for tensor in watched}.values()]
        self.state = result.state
        # The state before is needed only to do the call again in float32.
        before = before if self.backend.device.precision == "float16" else None
        self.unchecked.append(_Unchecked(call, before, frames, self.backend.transfers.download(torch.stack(sums))))

    def _inferred(self, call: Call, result: Result, t: int) -> InferredFrame:
        frame, index, download = call.window[t], t - call.span.start, self.backend.transfers.download
        height, width = frame.pixels.packed.shape[2:]
        maps = {name: download(planes[index][0, 0, :height, :width].float()) for name, planes in result.maps.items()}
        picture = result.frames[index][..., :height, :width].float()
        return InferredFrame(frame, picture, download(picture[0, 0, ::5, ::5].contiguous()), maps)

    def _checked(self, left: int) -> Iterator[InferredFrame]:
        while len(self.unchecked) > left:
            if np.isfinite(self.unchecked[0].sums.wait()).all():
                yield from self.unchecked.popleft().frames
            else:
                self._redo()

    def _redo(self) -> None:
        device = self.backend.device
        spoiled = list(self.unchecked)
        if device.precision != "float16":
            call = spoiled[0].call
            raise VdenoiseError(
                f"{self.tiler.model.name} gave values that are not finite for frame "
                f"{call.window[call.span.start].source.number}, on {device} in {device.precision}.\n"
                "Try --precision float32 or --device cpu, and run `vdenoise doctor`."
            )
        self.tiler.notify(
            "the network overflowed in float16, so those frames are redone, and the rest run, in float32."
        )
        self.backend.leave_float16()
        self.unchecked = deque()
        self.state = spoiled[0].state_before
        for each in spoiled:
            self._run(each.call)


def prepared(call: Call, tiler: Tiler) -> Call:
    """Do the work of a call that needs no state, ahead of its turn."""
    if tiler.takes_whole(call.clip):
        with tiler.backend.device.autocast():
            call.clip.prepared.update(tiler.model.prepare(call.clip, call.span))
    return call
