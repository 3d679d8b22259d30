"""What a model costs: operations, memory, and where a frame's time goes."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from vdenoise.backends.device import Device
from vdenoise.media.spaces import CELL, CHANNELS
from vdenoise.models.base import Clip, Denoiser
from vdenoise.noise.profile import BANDS
from vdenoise.process import release_memory


@torch.no_grad()
def macs_per_pixel(model: Denoiser) -> int:
    """Multiply-accumulates of the convolutions for one pixel of one frame, in the middle of a scene."""
    spec = model.spec
    device = next(model.parameters()).device
    total = 0
    side = 2 * spec.patch_grid if spec.patch_grid > 1 else 64

    def count(layer: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        nonlocal total
        assert isinstance(layer, nn.Conv2d | nn.ConvTranspose2d)
        total += layer.weight.numel() * (inputs[0] if layer.transposed else output)[:, 0].numel()

    length = spec.past + 2 * spec.chunk + spec.future
    frames = list(torch.rand(length, 1, CHANNELS[spec.space], side, side, device=device))
    flows = [torch.zeros(1, 2, side, side, device=device)] * (length - 1)
    clip = Clip(frames, [torch.full((1, len(BANDS), 1, 1), 0.05, device=device)] * length, flows, flows)
    middle = spec.past + spec.chunk
    state = model(clip, range(spec.past, middle)).state
    hooks = [m.register_forward_hook(count) for m in model.modules() if isinstance(m, nn.Conv2d | nn.ConvTranspose2d)]
    model(clip, range(middle, middle + spec.chunk), state)
    for hook in hooks:
        hook.remove()
    return round(total / spec.chunk / (side * CELL[spec.space]) ** 2)


@dataclass
class Peak:
    megabytes: float = 0.0


@contextmanager
def peak_memory(device: Device) -> Iterator[Peak]:
    """How far memory in use rises above where it began, sampled every 20 ms."""
    release_memory()
    device.release()
    peak = Peak()
    start = device.memory_in_use()
    done = threading.Event()

    def watch() -> None:
        while True:
            is_last = done.wait(0.02)
            peak.megabytes = max(peak.megabytes, round((device.memory_in_use() - start) / 2**20))
            if is_last:
                return

    (watcher := threading.Thread(target=watch, daemon=True)).start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()
