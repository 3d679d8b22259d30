"""Run the model's calls in order, carry its state, and let no result pass that is not finite."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import torch
from torch import Tensor

from vdenoise.engine.backends.link import Parcel
from vdenoise.engine.backends.torch_backend import TorchBackend
from vdenoise.engine.calls import Call
from vdenoise.engine.frames import StreamFrame
from vdenoise.errors import VdenoiseError
from vdenoise.models.base import State
from vdenoise.stages import Stage


@dataclass(frozen=True)
class Inferred:
    frame: StreamFrame
    result: Tensor
    """Like `frame.packed`."""
    glimpse: Parcel
    """Some of the result's samples, by which a fixed shot is known."""
    maps: dict[str, Parcel]


@dataclass(frozen=True)
class _Unchecked:
    call: Call
    state_before: State | None
    frames: list[Inferred]
    sums: Parcel


class Network(Stage[Call, Inferred]):
    """A result is checked only once later calls are under way, so that a GPU never waits for the verdict."""

    def __init__(self, backend: TorchBackend) -> None:
        chunk = backend.network.spec.chunk
        self.backend, self.latency, self.gathers = backend, math.ceil(backend.link.delay / chunk), Fraction(1, chunk)
        self.unchecked = deque[_Unchecked]()
        self.state: State | None = None

    def push(self, call: Call) -> Iterator[Inferred]:
        self._run(call)
        return self._checked(left=self.latency)

    def flush(self) -> Iterator[Inferred]:
        return self._checked(left=0)

    def _run(self, call: Call) -> None:
        before, fetch = None if call.starts_scene else self.state, self.backend.link.fetch
        result, frames = self.backend.tiler(call.clip, call.span, before, call.motion), []
        for index, t in enumerate(call.span):
            if call.clip.start + t < call.lead_in:
                continue
            height, width = call.window[t].packed.shape[2:]
            maps = {name: fetch(planes[index][0, 0, :height, :width].float()) for name, planes in result.maps.items()}
            picture = result.frames[index][..., :height, :width].float()
            frames.append(Inferred(call.window[t], picture, fetch(picture[0, 0, ::5, ::5].contiguous()), maps))
        # Only float16 can overflow in the state alone.
        watched = result.tensors() if self.backend.precision == "float16" else result.frames
        sums = [tensor.sum(dtype=torch.float32) for tensor in {id(tensor): tensor for tensor in watched}.values()]
        self.state = result.state
        self.unchecked.append(_Unchecked(call, before, frames, fetch(torch.stack(sums))))

    def _checked(self, left: int) -> Iterator[Inferred]:
        while len(self.unchecked) > left:
            if np.isfinite(self.unchecked[0].sums()).all():
                yield from self.unchecked.popleft().frames
            else:
                self._redo()

    def _redo(self) -> None:
        backend, spoiled = self.backend, list(self.unchecked)
        if backend.precision != "float16":
            number = spoiled[0].call.window[spoiled[0].call.span.start].number
            raise VdenoiseError(
                f"{backend.network.name} gave values that are not finite for frame {number}, "
                f"on {backend.device} in {backend.precision}.\n"
                "Try --precision float32 or --device cpu, and run `vdenoise doctor`."
            )
        backend.leave_float16()
        self.unchecked, self.state = deque(), spoiled[0].state_before
        for each in spoiled:
            self._run(each.call)
