"""Follow the grain that is removed from a stream, and put fresh grain in its place."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import TYPE_CHECKING

from vdenoise.media.grain.measure import GrainSums, measure_grain
from vdenoise.media.grain.model import FrameGrain, GrainModel, GrainStrength
from vdenoise.media.layout import Layout

if TYPE_CHECKING:
    from vdenoise.pipeline.frames import Denoised

_PERIOD = 8
"""In frames. They wait for the end of their period."""
_PERIODS = 3
"""A frame gets the model of so many periods of its scene. Those lie within the lead-in of a job that resumes."""


@dataclass(frozen=True)
class Regrain:
    layout: Layout
    """A `grain_layout`."""
    strength: GrainStrength
    adds_to_pixels: bool

    def followed(self, results: Iterable[Denoised]) -> Iterator[Denoised]:
        """The results with their `grain`."""
        for _, scene in groupby(results, key=lambda result: result.scene):
            recent = deque[GrainSums](maxlen=_PERIODS)
            for _, members in groupby(scene, key=lambda result: result.number // _PERIOD):
                period = list(members)
                starts_scene = not recent
                sums = [
                    measure_grain(each.frame.picture(), each.picture(), self.layout, each.number) for each in period
                ]
                recent.append(sum(sums, GrainSums()))
                model = GrainModel.fitted(sum(recent, GrainSums()), self.layout, self.strength)
                model = model if self.strength.overall else None
                for result, own in zip(period, sums, strict=True):
                    # A blank frame stays blank.
                    grain = FrameGrain(own, starts_scene and result is period[0], model if own.products.any() else None)
                    yield self._with(result, grain)

    def _with(self, result: Denoised, grain: FrameGrain) -> Denoised:
        if not (self.adds_to_pixels and grain.model):
            return replace(result, grain=grain)
        return replace(result, grain=grain, picture=grain.model.added_to(result.picture(), result.number))
