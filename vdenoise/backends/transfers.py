"""Carry arrays to a device, and results back, without keeping the device waiting."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from vdenoise.backends.device import Device
from vdenoise.media.picture import Array

_NUMPY_TYPES = {
    torch.float32: np.float32,
    torch.float16: np.float16,
    torch.int16: np.int16,
    torch.uint8: np.uint8,
    torch.bool: np.bool_,
}
_TORCH_TYPES = {np.dtype(kind): dtype for dtype, kind in _NUMPY_TYPES.items()}


class Download:
    """A tensor on its way to the host."""

    def wait(self) -> Array:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class OnHost(Download):
    array: Array

    def wait(self) -> Array:
        return self.array


class Transfers:
    """For the CPU, where a tensor is an array already."""

    delay = 0
    """For how many frames a download should be left alone, so that the device has other work while it is awaited."""

    def upload(self, groups: Sequence[Sequence[Array]]) -> list[Tensor]:
        """Each group of arrays as one tensor, stacked, in a batch of one. All have one type."""
        return [torch.from_numpy(np.stack(group))[None] for group in groups]

    def download(self, tensor: Tensor) -> Download:
        """The tensor must not be changed afterwards."""
        return OnHost(tensor.numpy())

    def send(self) -> None:
        """Start the copy of all downloads since the last time."""


class DeviceTransfers(Transfers):
    """All that one frame needs goes up in one transfer, and all downloads meanwhile come down in one."""

    delay = 2

    def __init__(self, device: Device) -> None:
        self.device = device
        self.batch = _Batch(device)

    def upload(self, groups: Sequence[Sequence[Array]]) -> list[Tensor]:
        sizes = [len(group) * group[0].size for group in groups]
        staging = self.device.host_tensor(sum(sizes), _TORCH_TYPES[groups[0][0].dtype])
        for group, room in zip(groups, np.split(staging.numpy(), np.cumsum(sizes[:-1], dtype=int)), strict=True):
            np.stack(group, out=room.reshape(len(group), *group[0].shape))
        parts = self.device.upload(staging).split(sizes)
        return [part.view(1, len(group), *group[0].shape) for part, group in zip(parts, groups, strict=True)]

    def download(self, tensor: Tensor) -> Download:
        if self.batch.is_sent:
            self.batch = _Batch(self.device)
        self.batch.tensors.append(tensor)
        return _InBatch(self.batch, len(self.batch.tensors) - 1)

    def send(self) -> None:
        if self.batch.tensors:
            self.batch.send()


@dataclass(frozen=True, eq=False)
class _InBatch(Download):
    batch: _Batch
    index: int

    def wait(self) -> Array:
        return self.batch.arrays[self.index]


class _Batch:
    def __init__(self, device: Device) -> None:
        self.device = device
        self.tensors = list[Tensor]()
        self.is_sent = False

    def send(self) -> None:
        # With the widest types first, each array is aligned.
        ordered = sorted(enumerate(self.tensors), key=lambda item: -item[1].element_size())
        self.contents = [(index, _NUMPY_TYPES[tensor.dtype], tuple(tensor.shape)) for index, tensor in ordered]
        self.copy = self.device.download(torch.cat([_as_bytes(tensor) for _, tensor in ordered]))
        self.tensors, self.is_sent = [], True

    @cached_property
    def arrays(self) -> dict[int, Array]:
        if not self.is_sent:
            self.send()
        data = self.copy()
        arrays = {}
        start = 0
        for index, kind, shape in self.contents:
            arrays[index] = np.ndarray(shape, kind, data, start)
            start += arrays[index].nbytes
        return arrays


def _as_bytes(tensor: Tensor) -> Tensor:
    # A tensor of one element counts as contiguous whatever its stride is.
    return tensor.contiguous().as_strided((tensor.numel(),), (1,)).view(torch.uint8)
