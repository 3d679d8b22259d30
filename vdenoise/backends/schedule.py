"""Where the parts of a stream run."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager

from vdenoise.models.base import Denoiser
from vdenoise.stages import In, Next, Out, Stage, Within


class Schedule:
    """Each method is given a part of the stream, and gives what runs it. This one leaves all in the caller's thread."""

    def __init__(self, working: Callable[[], AbstractContextManager[object]]) -> None:
        self.working = working

    def step(self, name: str, stage: Stage[In, Out]) -> Stage[In, Out]:
        """One of the pipeline's steps. A benchmark times them here."""
        return stage

    def side_by_side(self, stage: Stage[In, Out]) -> Stage[In, Out]:
        """A stage that holds nothing, and so may take several items at once."""
        return stage

    def analysis(self, stage: Stage[In, Out]) -> Stage[In, Out]:
        return stage

    def repairs(self, stage: Stage[In, Out]) -> Stage[In, Out]:
        return stage

    def network(
        self,
        model: Denoiser,
        calls: Stage[In, Next],
        prepare: Callable[[Next], Next],
        make_network: Callable[[], Stage[Next, Out]],
        *,
        in_order: bool,
    ) -> Stage[In, Out]:
        """`prepare` does the work of a call that needs no state. `in_order` forbids any work ahead of its turn."""
        return calls.then(make_network())

    def finishing(self, stage: Stage[In, Out]) -> Stage[In, Out]:
        return stage

    def whole(self, stage: Stage[In, Out]) -> Stage[In, Out]:
        return Within(self.working, stage)
