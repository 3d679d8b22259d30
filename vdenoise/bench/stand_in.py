"""What a frame costs the host when the device is infinitely fast.

The torch back end runs on a stand-in device, whose tensors have shapes and no data. Whatever is fetched from it is
zero, which the stages read as a new frame of a fixed shot, with a noise map that is due every eighth frame.
"""

from __future__ import annotations

import copy
import time
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from itertools import cycle, islice
from statistics import median
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from vdenoise.backends.device import Device
from vdenoise.media.frames import Frame
from vdenoise.media.picture import Array
from vdenoise.models.base import Denoiser
from vdenoise.pipeline.inputs import MEASURE_EVERY, ClipInfo
from vdenoise.pipeline.stream import FramePipeline

_WARM_UP_FRAMES, _TIMED_ROUNDS = 2 * MEASURE_EVERY, 5
_NO_KERNEL = ("empty", "new_empty", "empty_like", "empty_strided", "_unsafe_view", "lift_fresh")


@dataclass(frozen=True)
class StandIn(Device):
    """Counts its transfers, and the waits for them."""

    where: torch.device = field(default_factory=lambda: torch.device("meta"))
    counts: Counter[str] = field(default_factory=Counter, compare=False)

    def upload(self, host: Tensor) -> Tensor:
        self.counts["uploads"] += 1
        return torch.empty(host.shape, dtype=host.dtype, device=self.where)

    def download(self, tensor: Tensor) -> Callable[[], Array]:
        self.counts["downloads"] += 1

        def arrived() -> Array:
            self.counts["waits"] += 1
            return _zeros(len(tensor))

        return arrived

    @contextmanager
    def autocast(self) -> Iterator[None]:
        self.counts["autocasts"] += 1
        yield
        self.counts["autocasts"] -= 1

    def budget(self) -> int:
        return 2**40


@cache
def _zeros(length: int) -> Array:
    return np.zeros(length, np.uint8)


class _Operations(TorchDispatchMode):
    """Counts what a GPU would be asked to compute. A view of a tensor asks nothing of it."""

    count = 0

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        result = function(*arguments, **(options or {}))
        first = result[0] if isinstance(result, tuple | list) else result
        if isinstance(first, Tensor) and first.is_meta and not function.is_view:
            self.count += function.overloadpacket.__name__ not in _NO_KERNEL
        return result


class _RememberedShapes(TorchFunctionMode):
    """torch works out the shape of a result without data in Python, some ten times as slowly as it would launch the
    operation on a GPU. So each result is remembered, and looking it up stands in for the launch."""

    def __init__(self, counts: Counter[str]) -> None:
        super().__init__()
        self.counts = counts
        self.results: dict[Hashable, tuple[Any, int]] = {}

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        if function.__name__ == "__get__":
            return function(*arguments)
        if function is torch.conv2d and self.counts["autocasts"]:
            # These are the casts that float16 adds on a GPU. torch has no autocast for tensors without data.
            with self:
                arguments = [value.half() if isinstance(value, Tensor) else value for value in arguments]
        try:
            key = (function, _described(arguments), _described(tuple(options.items())) if options else ())
        except _OnHostError:
            return function(*arguments, **(options or {}))
        if (known := self.results.get(key)) is None:
            with _Operations() as operations:  # type: ignore[no-untyped-call]
                known = function(*arguments, **(options or {})), operations.count
            first = known[0][0] if isinstance(known[0], tuple | list) and known[0] else known[0]
            if operations.count or (isinstance(first, Tensor) and first.is_meta):
                self.results[key] = known
        self.counts["operations"] += known[1]
        return known[0]


class _OnHostError(Exception):
    """The operation has real data, and must really be done."""


_PLAIN = frozenset({int, float, bool, str, type(None), type(...), torch.dtype, torch.Size})


def _described(values: Sequence[Any]) -> tuple[Any, ...]:
    return tuple([value if type(value) in _PLAIN else _description(value) for value in values])


def _description(value: Any) -> Hashable:
    if (known := getattr(value, "stand_in_description", None)) is not None:
        return cast(str, known)
    if isinstance(value, tuple | list):
        return _described(value)
    if isinstance(value, slice):
        return value.start, value.stop, value.step
    if isinstance(value, np.ndarray) or (isinstance(value, Tensor) and not value.is_meta):
        raise _OnHostError
    if isinstance(value, Tensor):
        vars(value)["stand_in_description"] = known = f"{value.shape} {value.stride()} {value.dtype}"
        return known
    return cast(Hashable, value)


def host_costs(model: Denoiser, frames: list[Frame]) -> dict[str, float]:
    """For one frame in a long scene of `frames`: the CPU's time, the operations, the waits and the transfers."""
    device, endless = StandIn(), cycle(frames)
    stream = FramePipeline(copy.deepcopy(model), device).open(ClipInfo(), 1)

    def seconds_a_frame(count: int) -> float:
        began = time.thread_time()
        for frame in islice(endless, count):
            list(stream.push(frame))
        return (time.thread_time() - began) / count

    with _RememberedShapes(device.counts):
        seconds_a_frame(_WARM_UP_FRAMES)
        device.counts.clear()
        seconds = median(seconds_a_frame(MEASURE_EVERY) for _ in range(_TIMED_ROUNDS))
    names, frames_timed = ("waits", "operations", "uploads", "downloads"), MEASURE_EVERY * _TIMED_ROUNDS
    counts = {name: round(device.counts[name] / frames_timed, 2) for name in names}
    return {"cpu_milliseconds": round(seconds * 1000, 1), **counts}
