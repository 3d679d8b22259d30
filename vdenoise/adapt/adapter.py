"""What both kinds of online MF2F keep: the weights learned so far, and a count of the frames that used them."""

from __future__ import annotations

from pathlib import Path

from torch import Tensor

from vdenoise.engine.analysis import AnalysedFrame, Item
from vdenoise.weights.checkpoint import read_tensors, write_tensors


class OnlineAdapter:
    def __init__(self) -> None:
        self.learned: dict[str, Tensor] = {}
        self.is_adapted = False
        """Whether the learned weights are in use."""
        self.frames = self.adapted_frames = 0

    def _released(self, frame: AnalysedFrame[Item]) -> AnalysedFrame[Item]:
        self.frames += len(frame.items)
        if self.is_adapted:
            self.adapted_frames += len(frame.items)
        return frame

    def save(self, path: Path) -> None:
        if learned := self.learned:
            write_tensors(path, learned, {})

    def restore(self, path: Path) -> None:
        self.learned = read_tensors(path)[0]
