"""Record a training step as a CUDA graph, and replay that.

A step of a small recurrent network is thousands of short kernels, which a GPU runs faster than Python can launch them.
"""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Generic, TypeVar

import torch

from vdenoise.tensors.records import map_tensors, tensors_of

Given = TypeVar("Given")
Made = TypeVar("Made")

_RUNS_BEFORE_RECORDING = 2
"""In the first, cuDNN tunes itself and the optimizer makes its state. The second shows any wait for the host."""


@dataclass(frozen=True)
class _Recording(Generic[Given, Made]):
    graph: torch.cuda.CUDAGraph
    given: Given
    made: Made


class Replayed(Generic[Given, Made]):
    """Calls `work`, with one recording for each `kind` of call and each set of shapes."""

    def __init__(self, work: Callable[[Given], Made]) -> None:
        self.work = work
        self.stream = torch.cuda.Stream()
        self.memory = torch.cuda.graph_pool_handle()
        self.runs = Counter[Hashable]()
        self.recordings: dict[Hashable, _Recording[Given, Made]] = {}
        self.needs_host = False

    def __call__(self, given: Given, kind: Hashable) -> Made:
        """`kind` stands for all in `given` that steers the work, but for its tensors."""
        key = (kind, *(tensor.shape for tensor in tensors_of(given)))
        if self.needs_host:
            return self.work(given)
        if self.runs[key] < _RUNS_BEFORE_RECORDING:
            self.runs[key] += 1
            return self._tried(given, is_watched=self.runs[key] == _RUNS_BEFORE_RECORDING)
        if key not in self.recordings:
            self.recordings[key] = self._recorded(given)
        recording = self.recordings[key]
        for target, source in zip(tensors_of(recording.given), tensors_of(given), strict=True):
            target.copy_(source)
        recording.graph.replay()
        # The recordings share their memory, so the next replay may overwrite these.
        return map_tensors(torch.clone, recording.made)

    def _tried(self, given: Given, *, is_watched: bool) -> Made:
        self.stream.wait_stream(torch.cuda.current_stream())
        with warnings.catch_warnings(record=True) as warned, torch.cuda.stream(self.stream):
            warnings.simplefilter("always")
            torch.cuda.set_sync_debug_mode("warn" if is_watched else "default")
            try:
                made = self.work(given)
            finally:
                torch.cuda.set_sync_debug_mode("default")
        self.needs_host = any("called a synchronizing" in str(warning.message) for warning in warned)
        self.stream.synchronize()
        return made

    def _recorded(self, given: Given) -> _Recording[Given, Made]:
        graph = torch.cuda.CUDAGraph()
        given = map_tensors(torch.clone, given)
        # Other threads go on allocating the pinned memory of later batches.
        with torch.cuda.graph(graph, self.memory, self.stream, capture_error_mode="thread_local"):
            made = self.work(given)
        return _Recording(graph, given, made)
