"""On a CPU the analysis, the repairs, the network and the finishing each get a thread."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import torch

from vdenoise.backends.native.swift import NativeSwift
from vdenoise.backends.schedule import Schedule
from vdenoise.models.base import Denoiser
from vdenoise.native.library import share_among
from vdenoise.stages import Background, Each, In, Next, Out, Spread, Stage

_NICENESS = 6
_MAX_FLOW_THREADS = 8
_CORES_FOR_A_FLOW_THREAD = 4
_MAX_PREPARED_PIXELS = 1_000_000
"""A frame of 720p."""
_MAX_QUEUED_PIXELS = 4_200_000
"""Eight frames of 540p, or two of 1080p."""
_QUEUED_REPAIRS = 16
"""Frames leave the repairs in blocks, but take little memory until they are converted."""


class ThreadedSchedule(Schedule):
    def __init__(self, cores: int, pixels: int) -> None:
        super().__init__(torch.no_grad)
        self.cores, self.pixels = cores, pixels

    def _depth(self, frames: int) -> int:
        """So many frames are queued, so that no stage waits for another, as far as memory allows."""
        return max(1, min(_MAX_QUEUED_PIXELS // self.pixels, frames))

    def side_by_side(self, stage: Stage[In, Out]) -> Stage[In, Out]:
        count = min(_MAX_FLOW_THREADS, self.cores // _CORES_FOR_A_FLOW_THREAD)
        return Background(stage, [self._thread(fills_gaps=True) for _ in range(count)], count) if count > 1 else stage

    def analysis(self, stage: Stage[In, Out]) -> Stage[In, Out]:
        return Background(stage, [self._thread(fills_gaps=True)], self._depth(1))

    def repairs(self, stage: Stage[In, Out]) -> Stage[In, Out]:
        return Background(stage, [self._thread(fills_gaps=True)], self._depth(_QUEUED_REPAIRS))

    def network(
        self,
        model: Denoiser,
        calls: Stage[In, Next],
        prepare: Callable[[Next], Next],
        make_network: Callable[[], Stage[Next, Out]],
        *,
        in_order: bool,
    ) -> Stage[In, Out]:
        """torch's threads wait for one another after every small operation, so work is shared out in larger pieces."""
        spec = model.spec
        is_on_kernels = isinstance(model, NativeSwift)
        # torch's threads spin as they wait, and would take the cores from those of the kernels.
        whole, half = (1, 1) if is_on_kernels else (self.cores, max(1, self.cores // 2))
        may_overlap = not in_order and self.cores > 1
        prepares = type(model).prepare is not Denoiser.prepare and (spec.chunk > 1 or not is_on_kernels)
        network = make_network()
        threads = whole
        if may_overlap and spec.stateless:
            alone = Spread[Next, Out](lambda call: make_network().run([call]), spec.chunk)
            network = Background(alone, [self._thread(half) for _ in range(2)], 1)
            threads = 1
        elif may_overlap and prepares and self.pixels <= _MAX_PREPARED_PIXELS:
            # What a model with long calls prepares is its whole pass backwards in time, which is half of its work.
            threads = half if spec.chunk > 1 else whole
            network = Background(Each(prepare), [self._thread(threads, fills_gaps=spec.chunk == 1)], 1).then(network)
        return Background(calls.then(network), [self._thread(threads)], self._depth(spec.chunk))

    def finishing(self, stage: Stage[In, Out]) -> Stage[In, Out]:
        return Background(stage, [self._thread()], 1)

    def whole(self, stage: Stage[In, Out]) -> Stage[In, Out]:
        return stage

    def _thread(self, torch_threads: int = 1, *, fills_gaps: bool = False) -> ThreadPoolExecutor:
        """One that `fills_gaps` has a low priority, and does not take a core from the slowest stage."""
        cores = self.cores
        callers_threads = torch.get_num_threads()
        thread = ThreadPoolExecutor(1, "vdenoise")

        def set_up() -> None:
            # torch gives a thread its count at the first use, which would undo a count that was set before.
            torch.get_num_threads()
            torch.set_num_threads(torch_threads)
            torch.set_grad_enabled(False)
            share_among(cores)
            # Only Linux has a priority for each thread.
            if fills_gaps and sys.platform == "linux":
                with suppress(OSError):
                    os.nice(_NICENESS)

        thread.submit(set_up).result()
        # That also set the count of threads that are yet to start, which is the caller's to choose.
        torch.set_num_threads(callers_threads)
        return thread
