"""What both kinds of online MF2F keep: the weights learned so far, and a count of the frames that used them."""

from __future__ import annotations

from collections import deque
from pathlib import Path

from torch import Tensor

from vdenoise.pipeline.analysed import AnalysedFrame
from vdenoise.pipeline.stream import Adapter
from vdenoise.weights.checkpoint import read_tensors, write_tensors


class OnlineAdapter(Adapter):
    def __init__(self) -> None:
        self.waiting = deque[AnalysedFrame]()
        self.learned: dict[str, Tensor] = {}
        self.is_adapted = False
        """Whether the learned weights are in use."""
        self.frames = self.adapted_frames = 0

    def _released(self, left: int) -> list[AnalysedFrame]:
        """The frames that have waited longest, so that no more than `left` go on waiting."""
        frames = [self.waiting.popleft() for _ in range(len(self.waiting) - left)]
        self.frames += (count := sum(frame.count for frame in frames))
        self.adapted_frames += count if self.is_adapted else 0
        return frames

    def close(self) -> None:
        self.waiting.clear()

    def save(self, path: Path) -> None:
        if learned := self.learned:
            write_tensors(path, learned, {})

    def restore(self, path: Path) -> None:
        self.learned = read_tensors(path)[0]
