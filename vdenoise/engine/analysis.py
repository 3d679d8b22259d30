"""What is found out about frames before a network sees them: motion, cuts and repeats."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, pairwise
from typing import Generic, TypeVar

import numpy as np

from vdenoise.engine.threads import in_parallel
from vdenoise.engine.value_range import ValueRange
from vdenoise.errors import VdenoiseError
from vdenoise.media.picture import Array, Picture
from vdenoise.media.spaces import Space, half_luma, has_mean_luma, pack
from vdenoise.motion.cuts import is_cut, is_repeat
from vdenoise.motion.flow import FlowQuality, dis_flow, guide, reverse_flow
from vdenoise.noise.profile import BANDS, NoiseProfile

Item = TypeVar("Item")

MEASURE_EVERY = 16
"""Every measurement of noise starts anew at frame numbers that are multiples of this, so that a run that starts
at such a frame measures what a longer run did."""
_MAX_REPEATS = 4


@dataclass
class AnalysedFrame(Generic[Item]):
    """One distinct picture. Flows are (h, w, 2) at half its size, and are None at the start of a scene."""

    items: list[Item]
    """The caller's frames that show it: more than one if it is repeated."""
    number: int
    scene: int
    packed: Array
    guide: Array
    series: int = 0
    mean_luma: bool = False
    """Whether `packed` has the less noisy luma of an RGB picture."""
    value_range: ValueRange = field(default_factory=ValueRange)
    """How `packed` is stretched. The noise is in its units."""
    to_previous: Array | None = None
    from_previous: Array | None = None
    noise: Array = field(default_factory=lambda: np.zeros((len(BANDS), 1, 1), np.float32))
    """Its noise map, once that is measured or told: (bands, rows, columns)."""

    @property
    def profile(self) -> NoiseProfile:
        return NoiseProfile.of_map(self.noise)

    def is_comparable(self, other: AnalysedFrame[Item]) -> bool:
        return (self.packed.shape, self.value_range, self.series) == (
            other.packed.shape,
            other.value_range,
            other.series,
        )


def follow_motion(
    items: Iterable[Item],
    read: Callable[[Item], Picture],
    space: Space,
    quality: FlowQuality | None,
    *,
    first: int = 0,
    workers: int = 1,
    deep: bool = False,
    series_of: Callable[[Item], int] | None = None,
) -> Iterator[AnalysedFrame[Item]]:
    """Pack frames, merge repeats, find cuts and estimate flow: both ways if `quality` is given, else only backwards.

    `workers` pairs of frames are matched at once. `deep` pictures are stretched if they need it.
    Items of different series are never compared.
    """

    def matched(pair: tuple[AnalysedFrame[Item] | None, AnalysedFrame[Item] | None]) -> AnalysedFrame[Item]:
        previous, current = pair
        assert current is not None
        if previous and previous.is_comparable(current):
            flow = dis_flow(current.guide, previous.guide, quality or "quick")
            if not is_cut(current.guide, previous.guide, flow):
                current.to_previous = flow
                current.from_previous = reverse_flow(current.guide, previous.guide, flow, quality) if quality else None
        return current

    scene = -1
    for frame in in_parallel(
        matched,
        pairwise(chain([None], _distinct(items, read, space, first=first, deep=deep, series_of=series_of))),
        workers,
    ):
        frame.scene = scene = scene + (frame.to_previous is None)
        yield frame


def require_finite(picture: Picture, number: int) -> None:
    if not all(np.isfinite(plane).all() for plane in picture.planes):
        raise VdenoiseError(f"frame {number} holds samples that are not finite, such as NaN. Replace them.")


def _distinct(
    items: Iterable[Item],
    read: Callable[[Item], Picture],
    space: Space,
    *,
    first: int,
    deep: bool,
    series_of: Callable[[Item], int] | None,
) -> Iterator[AnalysedFrame[Item]]:
    previous: AnalysedFrame[Item] | None = None
    value_range = ValueRange()
    for number, item in enumerate(items, first):
        picture, series = read(item), series_of(item) if series_of else 0
        if previous and previous.series != series:
            value_range = ValueRange()
        if deep:
            require_finite(picture, number)
            value_range = value_range.refitted(picture)
        packed = pack(value_range.apply(picture), space)
        current = AnalysedFrame(
            items=[item],
            number=number,
            scene=0,
            packed=packed,
            guide=guide(half_luma(packed, space)),
            series=series,
            mean_luma=has_mean_luma(picture, space),
            value_range=value_range,
        )
        if previous:
            may_repeat = previous.is_comparable(current) and len(previous.items) <= _MAX_REPEATS
            if may_repeat and is_repeat(packed, previous.packed):
                previous.items.append(item)
                continue
            yield previous
        previous = current
    if previous:
        yield previous
