"""Put the caller's frames through the repairs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

from vdenoise.engine.analysis import Item, require_finite
from vdenoise.engine.value_range import ValueRange
from vdenoise.media.picture import Picture
from vdenoise.repair.frames import RepairFrame
from vdenoise.repair.stage import Repairs


def repair(
    items: Iterable[Item],
    read: Callable[[Item], Picture],
    repairs: Repairs,
    *,
    first: int = 0,
    deep: bool = False,
    series_of: Callable[[Item], int] | None = None,
) -> Iterator[RepairFrame]:
    """The arguments are those of `Engine.denoise`. Each result's `item` is the caller's."""

    def stretched() -> Iterator[RepairFrame]:
        scene, kind, value_range = 0, None, ValueRange()
        for number, item in enumerate(items, first):
            picture = read(item)
            if deep:
                require_finite(picture, number)
                value_range = value_range.refitted(picture)
            before, kind = kind, (series_of(item) if series_of else 0, picture.size, picture.colour, value_range)
            scene += before != kind
            yield RepairFrame((item, value_range), number, scene, partial(_in_range, value_range, partial(read, item)))

    for frame in repairs.apply(stretched()):
        item, value_range = frame.item
        yield replace(frame, item=item, read=partial(_in_range, value_range.inverse, frame.read))


def _in_range(value_range: ValueRange, read: Callable[[], Picture]) -> Picture:
    return value_range.apply(read())
