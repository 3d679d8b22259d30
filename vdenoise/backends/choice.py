"""Which back end serves a device."""

from __future__ import annotations

import os

from vdenoise.backends.device import Device
from vdenoise.backends.native.backend import NativeBackend
from vdenoise.backends.torch_backend import TorchBackend
from vdenoise.errors import require_choice


def backend_for(device: Device, threads: int | None = None) -> TorchBackend:
    """`VDENOISE_BACKEND=torch` gives a CPU the back end of the other devices."""
    name = os.environ.get("VDENOISE_BACKEND") or NativeBackend.name
    require_choice("VDENOISE_BACKEND", name, (NativeBackend.name, TorchBackend.name))
    is_native = name == NativeBackend.name and device.where.type == "cpu"
    return (NativeBackend if is_native else TorchBackend)(device, threads)
