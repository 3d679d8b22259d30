"""Hand a tensor's planes to OpenCV, which filters and samples several times as fast as torch does on a CPU."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from vdenoise.media.picture import Array


def suits_opencv(*tensors: Tensor) -> bool:
    """Whether each is one float32 frame on the CPU, through which no gradient has to pass."""
    return all(
        t.is_cpu and t.ndim == 4 and len(t) == 1 and t.dtype == torch.float32 and not t.requires_grad for t in tensors
    )


def each_plane(x: Tensor, size: Sequence[int], write: Callable[[Array, Array], object]) -> Tensor:
    """Planes of `size`, each of which `write` fills from a plane of `x`."""
    out = x.new_empty(1, x.shape[1], *size)
    for plane, target in zip(x[0].numpy(), out[0].numpy(), strict=True):
        write(plane, target)
    return out
