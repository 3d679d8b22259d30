"""What the training loop needs to know of the thing that it trains."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any, Generic, TypeVar

from torch import Tensor, nn

from vdenoise.models.base import Loss, State
from vdenoise.training.recipe import Phase

Drawn = TypeVar("Drawn")
"""The examples of one or more steps, on the host."""
Batch = TypeVar("Batch")
"""Those of one step, on the device."""


class Task(Generic[Drawn, Batch]):
    networks: nn.ModuleDict
    """What is trained, on its device. The main network is `model`."""

    def draw(self, number: int, phase: Phase) -> Drawn:
        """A function of the seed and its arguments alone. Several threads may call it at once."""
        raise NotImplementedError

    def batches(self, drawn: Drawn, progress: float) -> Iterator[Batch]:
        raise NotImplementedError

    def loss(self, networks: nn.ModuleDict, batch: Batch, state: State | None) -> Loss:
        """`state` is that of the last batch of the same draw."""
        raise NotImplementedError

    def kind_of(self, batch: Batch) -> Hashable:
        """All that steers `loss`, but for the batch's tensors."""
        return None

    def learning_rate_scale(self, part: str, batch: Batch) -> float:
        return 1.0

    def after_step(self, step: int, batch: Batch) -> None:
        """Whatever the schedule does to the weights between steps."""

    def validate(self, networks: nn.ModuleDict) -> tuple[float, float]:
        """The PSNR of its results on held-out examples, and that of the examples as they are."""
        raise NotImplementedError

    def save(self, networks: nn.ModuleDict, path: Path, notes: dict[str, Any]) -> None:
        raise NotImplementedError

    def description(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """The tensors and the header that a run needs to resume, beside its weights."""
        return {}, {}

    def done_with(self, number: int) -> None:
        """Every draw before this one has been made."""

    def close(self) -> None:
        """Stop any workers."""
