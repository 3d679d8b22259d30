"""Cut frames into overlapping patches, find each patch in a neighbouring frame, and put patches back together."""

from __future__ import annotations

from dataclasses import dataclass, fields, is_dataclass
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

Record = TypeVar("Record")


def take_rows(record: Record, rows: Tensor, count: int) -> Record:
    """A dataclass of tensors for `count` patches, with only those in `rows`. Some have two rows for each patch."""

    def taken(value: Any) -> Any:
        if isinstance(value, list):
            return [taken(item) for item in value]
        if is_dataclass(value):
            return cast(Any, type(value))(*(taken(getattr(value, item.name)) for item in fields(value)))
        if not isinstance(value, Tensor):
            return value
        return value[rows if len(value) == count else torch.cat([rows, rows + count])]

    return cast(Record, taken(record))


@dataclass(frozen=True)
class PatchGrid:
    """Patches whose cores tile a frame. A side that fits in one core is not cut, and has no border."""

    size: tuple[int, int]
    core: tuple[int, int]
    border: tuple[int, int]

    @classmethod
    def over(cls, frame: Tensor, core: int, border: int) -> PatchGrid:
        height, width = frame.shape[-2:]
        return cls(
            (height, width), (min(core, height), min(core, width)), (border * (height > core), border * (width > core))
        )

    @property
    def counts(self) -> tuple[int, int]:
        return -(-self.size[0] // self.core[0]), -(-self.size[1] // self.core[1])

    def cut(self, frame: Tensor, shift: Tensor | None = None, extra: int = 0) -> Tensor:
        """(N, C, H, W) to (N * patches, C, h, w), each patch moved by its `shift` (x, y) and grown by `extra`."""
        (rows, columns), device = self.counts, frame.device
        index = torch.arange(len(frame) * rows * columns, device=device)
        origins = [index // columns % rows * self.core[0], index % columns * self.core[1]]
        y, x = (
            (origin if shift is None else origin + shift[:, 1 - axis])[:, None]
            .add(torch.arange(-self.border[axis] - extra, self.core[axis] + self.border[axis] + extra, device=device))
            .clamp(0, self.size[axis] - 1)
            for axis, origin in enumerate(origins)
        )
        taken = frame.permute(0, 2, 3, 1)[(index // (rows * columns))[:, None, None], y[:, :, None], x[:, None]]
        return taken.permute(0, 3, 1, 2).contiguous()

    def cores(self, patches: Tensor) -> Tensor:
        (top, left), (height, width) = self.border, self.core
        return patches[..., top : top + height, left : left + width]

    def means(self, frame: Tensor) -> Tensor:
        """The mean of `frame` over each patch's core, with zeros beyond the frame's edge."""
        area = self.core[0] * self.core[1]
        return avg_pool2d(frame, self.core, ceil_mode=True, divisor_override=area).mean(dim=1).flatten()

    def join(self, patches: Tensor) -> Tensor:
        """The inverse of `cut` without a shift."""
        tiles: Tensor = self.cores(patches).unflatten(0, (-1, *self.counts)).permute(0, 3, 1, 4, 2, 5)
        return tiles.flatten(4, 5).flatten(2, 3)[..., : self.size[0], : self.size[1]]


@torch.no_grad()
def match(grid: PatchGrid, reference: Tensor, support: Tensor, guess: Tensor, radius: int) -> Tensor:
    """The shift (x, y), within `radius` of `guess`, of each patch's highest normalised cross-correlation."""
    template, area = grid.cut(reference.float()), grid.cut(support.float(), guess, radius)
    shape, side = area.shape[-2:], 2 * radius + 1

    def correlate(image: Tensor, kernel: Tensor) -> Tensor:
        spectrum = (torch.fft.rfft2(image) * torch.fft.rfft2(kernel, shape).conj()).sum(dim=1)
        full: Tensor = torch.fft.irfft2(spectrum, shape)
        return full[:, :side, :side]

    energy = correlate(area.square().sum(dim=1, keepdim=True), torch.ones_like(template[:1, :1]))
    best = (correlate(area, template) * energy.clamp(min=1e-6).rsqrt()).flatten(1).argmax(dim=1)
    return guess + torch.stack([best % side, best // side], dim=1) - radius
