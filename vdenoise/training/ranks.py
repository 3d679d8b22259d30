"""Training on several processes under `torchrun`. Without it, there is one rank and nothing to do."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch
from torch import distributed, nn

from vdenoise.backends.device import Device
from vdenoise.errors import Notify, UsageError, ignore


@dataclass(frozen=True)
class Ranks:
    device: Device
    rank: int = 0
    count: int = 1

    def wrap(self, module: nn.Module) -> nn.Module:
        """The module with its gradients averaged over the ranks."""
        if self.count == 1:
            return module
        return nn.parallel.DistributedDataParallel(module, find_unused_parameters=True)

    def wait(self) -> None:
        """Until every rank is here."""
        if self.count > 1:
            distributed.barrier()

    def mean(self, *values: float) -> list[float]:
        """The values averaged over the ranks, so that all take the same decisions."""
        if self.count == 1:
            return list(values)
        shared = torch.tensor(values, device=self.device.where)
        distributed.all_reduce(shared)
        return [float(value) for value in shared / self.count]


def _for_training(device: Device, asked: str) -> Device:
    """bfloat16 cannot overflow, and so needs no gradient scaler, which would keep a step from being recorded."""
    is_cuda = device.where.type == "cuda" and device.precision == "float16"
    if asked == "auto" and is_cuda and torch.cuda.is_bf16_supported(including_emulation=False):
        return replace(device, precision="bfloat16")
    return device


@contextmanager
def join_ranks(device: str, precision: str, notify: Notify = ignore) -> Iterator[Ranks]:
    if precision == "int8":
        raise UsageError("--precision int8 is for denoising only. Leave the option out.")
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Ranks(_for_training(Device.choose(device, precision, notify), precision))
        return
    chosen = Device.choose(device, precision, notify, rank=int(os.environ.get("LOCAL_RANK", "0")))
    distributed.init_process_group({"cuda": "nccl", "xpu": "xccl"}.get(chosen.where.type, "gloo"))
    try:
        with chosen.current():
            yield Ranks(_for_training(chosen, precision), distributed.get_rank(), distributed.get_world_size())
    finally:
        distributed.destroy_process_group()
