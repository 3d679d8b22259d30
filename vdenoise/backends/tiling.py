"""Run a model on overlapping tiles when a whole frame would not fit in memory.

State is stitched back to full size after every call, so a tile's border never carries errors forward in time.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product

from torch import Tensor

from vdenoise.backends.torch_backend import TorchBackend
from vdenoise.errors import Notify, VdenoiseError, ignore, is_out_of_memory
from vdenoise.media.spaces import CELL
from vdenoise.models.base import Clip, Denoiser, Result, State

_SMALLEST_TILE_POSITIONS = 32


@dataclass(frozen=True)
class Span:
    """One tile along one axis: what it reads, and what it is responsible for."""

    outer: slice
    core: slice

    @property
    def inner(self) -> slice:
        """The core, counted from the start of `outer`."""
        return slice(self.core.start - self.outer.start, self.core.stop - self.outer.start)


def split_axis(length: int, tile: int, margin: int, multiple: int) -> list[Span]:
    """Near-equal cores of about `tile` at most that cover `length`; every edge lies on a multiple."""
    cells = math.ceil(length / multiple)
    count = math.ceil(cells / max(1, tile // multiple))
    edges = [min(length, cells * index // count * multiple) for index in range(count + 1)]
    margin = math.ceil(margin / multiple) * multiple
    return [
        Span(slice(max(0, start - margin), min(length, stop + margin)), slice(start, stop))
        for start, stop in pairwise(edges)
    ]


class Tiler:
    """Calls a model as if on whole frames. `tile` is in pixels; None chooses from the free memory."""

    def __init__(
        self, model: Denoiser, backend: TorchBackend, tile: int | None = None, notify: Notify = ignore
    ) -> None:
        self.model, self.backend, self.notify = model, backend, notify
        self.tile = None if tile is None else max(1, tile // CELL[model.spec.space])
        self.positions = backend.device.budget() // (4 * model.spec.floats_per_position)

    def __call__(self, clip: Clip, span: range, state: State | None, motion: Callable[[], int]) -> Result:
        """`motion` tells how far, in positions, anything travels between the frames that one result depends on."""
        height, width = clip.frames[0].shape[-2:]
        while True:
            margin = 0 if self.takes_whole(clip) else self.model.spec.margin + motion()
            tile = self.tile or self._fit(height, width, margin)
            try:
                with self.backend.device.autocast():
                    return self._run(clip, span, state, tile, margin)
            except RuntimeError as error:
                if not is_out_of_memory(error):
                    raise
            self.backend.device.release()
            self.tile = min(tile, max(height, width)) // 2
            if self.tile < _SMALLEST_TILE_POSITIONS:
                raise VdenoiseError(
                    f"{self.backend.device} runs out of memory even with the smallest tiles. Try --device cpu."
                )
            self.notify(f"out of memory; retrying with tiles of {self.tile * CELL[self.model.spec.space]} pixels.")

    def takes_whole(self, clip: Clip) -> bool:
        return self.tile is None and math.prod(clip.frames[0].shape[-2:]) <= self.positions

    def _fit(self, height: int, width: int, margin: int) -> int:
        if height * width <= self.positions:
            return max(height, width)
        # Tiles much smaller than their margins would spend all their time on overlap.
        return max(int(1.2 * math.sqrt(self.positions)) - margin, 3 * self.model.spec.margin)

    def _run(self, clip: Clip, span: range, state: State | None, tile: int, margin: int) -> Result:
        size = clip.frames[0].shape[-2:]
        map_rows = clip.noise[0].shape[-2]
        block = size[0] // map_rows if clip.noise[0].shape[-2:] != (1, 1) else 1
        multiple = math.lcm(self.model.spec.multiple, self.model.spec.patch_grid, block)
        tiles = (
            list(product(*(split_axis(length, tile, margin, multiple) for length in size))) if tile < max(size) else []
        )
        if len(tiles) <= 1:
            result: Result = self.model(clip, span, state)
            return result
        whole: Result | None = None
        for rows, columns in tiles:
            crop = partial(_crop, height=size[0], rows=rows.outer, columns=columns.outer)
            part = self.model(clip.map(crop), span, state and state.map(crop))
            whole = whole or part.map(lambda tensor: tensor.new_empty(*tensor.shape[:2], *size))
            for target, source in zip(whole.tensors(), part.tensors(), strict=True):
                target[..., rows.core, columns.core] = source[..., rows.inner, columns.inner]
        assert whole is not None
        return whole


def _crop(tensor: Tensor, height: int, rows: slice, columns: slice) -> Tensor:
    """`rows` and `columns` are on the grid of frames of `height`, which is finer than that of a noise map."""
    if tensor.shape[-2:] == (1, 1):
        return tensor
    block = height // tensor.shape[-2]
    return tensor[..., rows.start // block : rows.stop // block, columns.start // block : columns.stop // block]
