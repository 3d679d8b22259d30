"""Run two calls of a stateless model at once on a CPU.

torch shares out each operation among its threads, which then wait for one another thousands of times a frame. Two
calls, each with half of the threads, do the same work in much less time.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import torch

from vdenoise.engine.calls import Call
from vdenoise.engine.device import fewer_threads
from vdenoise.engine.threads import in_parallel
from vdenoise.engine.tiling import Tiler
from vdenoise.models.base import Result


def run_in_pairs(tiler: Tiler, calls: Iterable[Call]) -> Iterator[tuple[Call, Result]]:
    """Each call with its result, in order."""

    @torch.no_grad()
    def run(call: Call) -> tuple[Call, Result]:
        return call, tiler(call.clip, call.span, None, call.motion)

    with fewer_threads(0.5):
        yield from in_parallel(run, calls, 2)
