"""Carry arrays to a device, and results back, without keeping the device waiting."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from vdenoise.engine.backends.device import Device
from vdenoise.media.picture import Array

Parcel = Callable[[], Array]
"""A tensor on its way to the host. Calling it waits until it is there."""
_NUMPY_TYPES = {torch.float32: np.float32, torch.int16: np.int16, torch.uint8: np.uint8, torch.bool: np.bool_}
_TORCH_TYPES = {np.dtype(np.float32): torch.float32, np.dtype(np.int16): torch.int16, np.dtype(np.uint8): torch.uint8}


class Link:
    """To the CPU, where a tensor is an array already."""

    delay = 0
    """For how many frames a parcel should be left alone, so that the device has other work while it is awaited."""

    def upload(self, groups: Sequence[Sequence[Array]]) -> list[Tensor]:
        """Each group of arrays as one tensor, stacked, in a batch of one. All have one type."""
        return [torch.from_numpy(np.stack(group))[None] for group in groups]

    def fetch(self, tensor: Tensor) -> Parcel:
        """The tensor must not be changed afterwards."""
        return tensor.numpy

    def send(self) -> None:
        """Start the copy of all that was fetched since the last time."""


class DeviceLink(Link):
    """All that one frame needs goes up in one transfer, and all that was fetched meanwhile comes down in one."""

    delay = 2

    def __init__(self, device: Device) -> None:
        self.device, self.shipment = device, _Shipment(device)

    def upload(self, groups: Sequence[Sequence[Array]]) -> list[Tensor]:
        sizes = [len(group) * group[0].size for group in groups]
        staging = self.device.host_tensor(sum(sizes), _TORCH_TYPES[groups[0][0].dtype])
        for group, room in zip(groups, np.split(staging.numpy(), np.cumsum(sizes[:-1], dtype=int)), strict=True):
            np.stack(group, out=room.reshape(len(group), *group[0].shape))
        parts = self.device.upload(staging).split(sizes)
        return [part.view(1, len(group), *group[0].shape) for part, group in zip(parts, groups, strict=True)]

    def fetch(self, tensor: Tensor) -> Parcel:
        if self.shipment.is_sent:
            self.shipment = _Shipment(self.device)
        shipment, index = self.shipment, len(self.shipment.tensors)
        shipment.tensors.append(tensor)
        return lambda: shipment.arrays[index]

    def send(self) -> None:
        if self.shipment.tensors:
            self.shipment.send()


class _Shipment:
    def __init__(self, device: Device) -> None:
        self.device, self.tensors, self.is_sent = device, list[Tensor](), False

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
        data, arrays, start = self.copy(), {}, 0
        for index, kind, shape in self.contents:
            arrays[index] = np.ndarray(shape, kind, data, start)
            start += arrays[index].nbytes
        return arrays


def _as_bytes(tensor: Tensor) -> Tensor:
    # A tensor of one element counts as contiguous whatever its stride is.
    return tensor.contiguous().as_strided((tensor.numel(),), (1,)).view(torch.uint8)
