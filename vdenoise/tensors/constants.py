"""Small tensors that are sent to a device once, and kept there. They must never be changed in place."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from vdenoise.media.picture import Array


@lru_cache(maxsize=256)
def constant(device: torch.device, make: Callable[..., Array], *arguments: Hashable) -> Tensor:
    """`make(*arguments)`, with any floats as float32."""
    array = make(*arguments)
    return torch.tensor(np.ascontiguousarray(array, np.float32 if array.dtype.kind == "f" else None), device=device)


def _as_channels(*values: float) -> Array:
    return np.array(values, np.float32).reshape(1, -1, 1, 1)


def by_channel(like: Tensor, *values: float) -> Tensor:
    """One value for each channel, as (1, C, 1, 1)."""
    return constant(like.device, _as_channels, *values)
