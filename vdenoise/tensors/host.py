"""Hand a tensor's planes to OpenCV or to the native kernels, which on a CPU are several times as fast as torch."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from vdenoise.media.picture import Array

_is_torch_only = ContextVar("is_torch_only", default=False)


@contextmanager
def torch_only() -> Iterator[None]:
    """Meanwhile, in this thread, tensors on the CPU take the paths that those on a GPU take."""
    token = _is_torch_only.set(True)
    try:
        yield
    finally:
        _is_torch_only.reset(token)


def is_on_host(x: Tensor) -> bool:
    """Whether `x` is to take a path that was tuned for CPUs."""
    return not _is_torch_only.get() and x.is_cpu


def suits_opencv(*tensors: Tensor) -> bool:
    """Whether each is one float32 frame on the host, through which no gradient has to pass."""
    return all(
        is_on_host(t) and t.ndim == 4 and len(t) == 1 and t.dtype == torch.float32 and not t.requires_grad
        for t in tensors
    )


def each_plane(x: Tensor, size: Sequence[int], write: Callable[[Array, Array], object]) -> Tensor:
    """Planes of `size`, each of which `write` fills from a plane of `x`."""
    out = x.new_empty(1, x.shape[1], *size)
    for plane, target in zip(x[0].numpy(), out[0].numpy(), strict=True):
        write(plane, target)
    return out
