"""What is found out about frames before a network sees them: motion, cuts, repeats and noise."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, groupby, islice, pairwise
from typing import Generic, TypeVar

import numpy as np

from vdenoise.engine.threads import in_parallel
from vdenoise.media.picture import Array, Picture
from vdenoise.media.spaces import Space, as_yuv, half_luma, is_quiet, pack
from vdenoise.motion.cuts import is_cut, is_repeat
from vdenoise.motion.flow import Effort, dis_flow, guide, reverse_flow
from vdenoise.noise.eigenvalue import eigenvalue_sigma
from vdenoise.noise.measure import Blocks, measure_blocks
from vdenoise.noise.profile import NoiseProfile

Item = TypeVar("Item")

MEASURE_EVERY = 16
"""Noise is measured anew at cuts and at frame numbers that are multiples of this, so that it is followed
as it changes, and so that a run that starts at such a frame measures what a longer run did."""
_FRAMES_MEASURED = 5
_MOST_REPEATS = 4


@dataclass
class Analysed(Generic[Item]):
    """One distinct picture. Flows are (h, w, 2) at half its size, and are None at the start of a scene."""

    items: list[Item]
    """The caller's frames that show it: more than one if it is repeated."""
    number: int
    scene: int
    packed: Array
    guide: Array
    quiet: bool = False
    """Whether `packed` has the less noisy luma of an RGB picture."""
    to_previous: Array | None = None
    from_previous: Array | None = None
    profile: NoiseProfile | None = None
    blocks: Blocks | None = None
    """The measurement behind `profile`, on the first frame that it applies to."""


def follow_motion(
    items: Iterable[Item],
    read: Callable[[Item], Picture],
    space: Space,
    effort: Effort | None,
    first: int = 0,
    workers: int = 1,
) -> Iterator[Analysed[Item]]:
    """Pack frames, merge repeats, find cuts and estimate flow: both ways if `effort` is given, else only backwards.

    `workers` pairs of frames are matched at once.
    """

    def matched(pair: tuple[Analysed[Item] | None, Analysed[Item] | None]) -> Analysed[Item]:
        previous, current = pair
        assert current is not None
        if previous and previous.packed.shape == current.packed.shape:
            flow = dis_flow(current.guide, previous.guide, effort or "quick")
            if not is_cut(current.guide, previous.guide, flow):
                current.to_previous = flow
                current.from_previous = reverse_flow(current.guide, previous.guide, flow, effort) if effort else None
        return current

    scene = -1
    for frame in in_parallel(matched, pairwise(chain([None], _distinct(items, read, space, first))), workers):
        frame.scene = scene = scene + (frame.to_previous is None)
        yield frame


def _distinct(
    items: Iterable[Item], read: Callable[[Item], Picture], space: Space, first: int
) -> Iterator[Analysed[Item]]:
    previous: Analysed[Item] | None = None
    for number, item in enumerate(items, first):
        picture = read(item)
        packed = pack(picture, space)
        if previous:
            may_repeat = previous.packed.shape == packed.shape and len(previous.items) <= _MOST_REPEATS
            if may_repeat and is_repeat(packed, previous.packed):
                previous.items.append(item)
                continue
            yield previous
        previous = Analysed([item], number, 0, packed, guide(half_luma(packed, space)), is_quiet(picture, space))
    if previous:
        yield previous


def measure_noise(frames: Iterable[Analysed[Item]], space: Space, method: str = "profile") -> Iterator[Analysed[Item]]:
    """Give every frame a profile, measured on the first few frames of its stretch."""
    for _, stretch in groupby(frames, key=lambda frame: (frame.scene, frame.number // MEASURE_EVERY)):
        head = list(islice(stretch, _FRAMES_MEASURED))
        if method == "eigenvalue":
            profile = NoiseProfile.white(eigenvalue_sigma(head[0].packed))
        else:
            head[0].blocks = measure_run(head, space)
            profile = head[0].blocks.profile()
        for frame in chain((head.pop(0) for _ in range(len(head))), stretch):
            frame.profile = profile
            yield frame


def as_yuv420(packed: Array, space: Space) -> Array:
    """Noise is measured in one space, whichever a model works in."""
    return packed if space == "yuv420" else pack(as_yuv(Picture(tuple(packed), "rgb")), "yuv420")


def measure_run(frames: list[Analysed[Item]], space: Space) -> Blocks:
    """Measure consecutive frames of one scene."""
    packed = [as_yuv420(frame.packed, space) for frame in frames]
    pairs = [
        (current, previous, frame.to_previous)
        for (previous, current), frame in zip(pairwise(packed), frames[1:], strict=True)
        if frame.to_previous is not None and not is_repeat(current, previous)
    ]
    if not pairs:
        return measure_blocks(packed[0])
    # A large frame has blocks to spare, so each pair measures another strip of it.
    strips = 1 if packed[0][0].size < 100_000 else max(d for d in (1, 2, 4) if len(pairs) % d == 0)
    edges = np.linspace(0, packed[0].shape[1], strips + 1).astype(int)
    rows = [slice(edges[index % strips], edges[index % strips + 1]) for index in range(len(pairs))]
    parts = [measure_blocks(a[:, r], b[:, r], flow[r]) for (a, b, flow), r in zip(pairs, rows, strict=True)]
    # A frame that was repeated and then compressed changes far less than its own grain suggests.
    changes = [(bands[0] + 1e-4) / (bands[5] + 1e-4) for bands in (part.profile().bands for part in parts)]
    least = 0.4 * min(1, max(changes))
    return Blocks.pooled([part for part, change in zip(parts, changes, strict=True) if change >= least])
