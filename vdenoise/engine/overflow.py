"""Redo in float32 what has overflowed in float16, whose numbers end at 65,504."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch

from vdenoise.engine.calls import Call
from vdenoise.engine.device import Download
from vdenoise.engine.tiling import Tiler
from vdenoise.models.base import Result, State


def run_calls(tiler: Tiler, calls: Iterable[Call]) -> Iterator[tuple[Call, Result]]:
    """Each call with its result, the state carried on. After an overflow `tiler.device` stays in float32.

    A result is checked only once the next call is under way, so that a GPU never waits for the verdict.
    """
    unchecked: deque[tuple[Call, State | None, Result, Download]] = deque()
    state: State | None = None

    def run(call: Call, before: State | None) -> Result:
        nonlocal state
        with torch.no_grad():
            result = tiler(call.clip, call.span, None if call.starts_scene else before, call.motion)
        state = result.state
        return result

    def check_oldest() -> Iterator[tuple[Call, Result]]:
        nonlocal state
        call, before, result, is_finite = unchecked.popleft()
        if is_finite.wait():
            yield call, result
            return
        tiler.notify("the network overflowed in float16, so those frames are redone, and the rest run, in float32.")
        tiler.device, state = replace(tiler.device, precision="float32"), before
        for again in [call, *(later[0] for later in unchecked)]:
            yield again, run(again, state)
        unchecked.clear()

    for call in calls:
        before = state
        result = run(call, before)
        if tiler.device.precision != "float16":
            yield call, result
            continue
        is_finite = torch.stack([tensor.isfinite().all() for tensor in result.tensors()]).all()
        unchecked.append((call, before, result, tiler.device.download(is_finite)))
        if len(unchecked) > 1:
            yield from check_oldest()
    if unchecked:
        yield from check_oldest()
