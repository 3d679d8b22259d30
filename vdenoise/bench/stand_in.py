"""What a frame costs the host when the device is infinitely fast.

The torch back end runs on a stand-in device, whose tensors have shapes and no data. The stages read what is fetched
from it as a new frame of a fixed shot, with a noise map that is due every eighth frame.
"""

from __future__ import annotations

import copy
import math
import time
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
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
from torch.utils._pytree import tree_leaves

from vdenoise.backends.device import Device
from vdenoise.media.frames import Frame
from vdenoise.media.picture import Array
from vdenoise.models.base import Denoiser
from vdenoise.pipeline.inputs import MEASURE_EVERY, ClipInfo
from vdenoise.pipeline.stream import FramePipeline

_WARM_UP_FRAMES = 2 * MEASURE_EVERY
_TIMED_ROUNDS = 5
_CASTS = {"conv2d": torch.float16} | dict.fromkeys(
    ("exp", "log", "log1p", "rsqrt", "softmax", "interpolate"), torch.float32
)
_OVERWRITING = ("copy_", "fill_", "zero_")
_NO_KERNEL = ("empty", "new_empty", "empty_like", "empty_strided", "_unsafe_view", "lift_fresh")


@dataclass(frozen=True)
class StandIn(Device):
    """Counts its transfers, and the waits for them."""

    where: torch.device = field(default_factory=lambda: torch.device("meta"))
    precision: str = "float16"
    counts: Counter[str] = field(default_factory=Counter, compare=False)

    def upload(self, host: Tensor) -> Tensor:
        self.counts["uploads"] += 1
        return torch.empty(host.shape, dtype=host.dtype, device=self.where)

    def download(self, tensor: Tensor) -> Callable[[], Array]:
        self.counts["downloads"] += 1

        def arrived() -> Array:
            self.counts["waits"] += 1
            return _answer(len(tensor))

        return arrived

    def autocast(self) -> AbstractContextManager[Any]:
        """torch has none for tensors without data. The CPU's leaves those alone, and `_Autocast` follows it."""
        return torch.autocast("cpu", torch.float16)

    def budget(self) -> int:
        return 2**40


@cache
def _answer(length: int) -> Array:
    """As floats, a difference of two levels, which is neither a repeat nor a cut. As flags, mostly false."""
    return np.full(length // 4 + 1, 2**-7, np.float32).view(np.uint8)[:length]


def _bytes_of(value: Any) -> int:
    """What is repeated along an axis is in memory once."""
    if not (isinstance(value, Tensor) and value.is_meta):
        return 0
    return value.element_size() * math.prod(
        size for size, step in zip(value.shape, value.stride(), strict=True) if step
    )


def _traffic(function: Any, arguments: Any, options: Any, result: Any) -> int:
    """The bytes that an operation reads and writes, if nothing is in a cache. A view of a tensor moves none."""
    name = function.overloadpacket.__name__
    if function.is_view or name in _NO_KERNEL:
        return 0
    read = arguments[1:] if name.endswith("_like") or name.startswith("new_") or name in _OVERWRITING else arguments
    return sum(map(_bytes_of, tree_leaves((read, result))))


class _Operations(TorchDispatchMode):
    """Counts what a GPU would be asked to compute."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.counts = Counter[str]()

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        result = function(*arguments, **(options or {}))
        if moved := _traffic(function, arguments, options, result):
            self.counts.update(operations=1, traffic_bytes=moved)
        return result


class _Autocast(TorchFunctionMode):
    """Adds the casts that float16 needs on a GPU."""

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        dtype = _CASTS.get(function.__name__) if torch.is_autocast_enabled("cpu") else None
        if dtype:
            arguments = [
                value.to(dtype) if isinstance(value, Tensor) and value.is_meta else value for value in arguments
            ]
        return function(*arguments, **(options or {}))


class _RememberedShapes(TorchFunctionMode):
    """torch works out the shape of a result without data in Python, some ten times as slowly as it would launch the
    operation on a GPU. So each result is remembered, and looking it up stands in for the launch."""

    def __init__(self, counts: Counter[str]) -> None:
        super().__init__()
        self.counts = counts
        self.results: dict[Hashable, tuple[Any, Counter[str]]] = {}

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        if function.__name__ == "__get__":
            return function(*arguments)
        try:
            key = (
                function,
                torch.is_autocast_enabled("cpu"),
                _described(arguments),
                _described(tuple(options.items())) if options else (),
            )
        except _OnHostError:
            return function(*arguments, **(options or {}))
        if (known := self.results.get(key)) is None:
            with _Autocast(), _Operations() as operations:
                known = function(*arguments, **(options or {})), operations.counts
            first = known[0][0] if isinstance(known[0], tuple | list) and known[0] else known[0]
            if operations.counts or (isinstance(first, Tensor) and first.is_meta):
                self.results[key] = known
        self.counts.update(known[1])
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
    """For one frame in a long scene of `frames`: the CPU's time, and what the device is asked to do and to move."""
    device = StandIn()
    endless = cycle(frames)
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
    traffic = round(device.counts["traffic_bytes"] / frames_timed)
    return {"cpu_milliseconds": round(seconds * 1000, 1), **counts, "traffic_bytes": traffic}
