"""Everything that depends on the kind of device."""

from __future__ import annotations

import platform
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import cv2
import psutil
import torch
from torch import Tensor, nn

from vdenoise.backends.nvidia import how_to_install, unusable_card
from vdenoise.errors import Notify, UsageError, VdenoiseError, ignore, require_choice
from vdenoise.media.picture import Array
from vdenoise.native.library import kernels

Network = TypeVar("Network", bound=nn.Module)
PRECISIONS = {"float32": torch.float32, "float16": torch.float16, "bfloat16": torch.bfloat16}
_GPU_KINDS = ("cuda", "xpu", "mps")
"""In the order in which `auto` tries them. AMD's ROCm builds answer as `cuda`."""
_WITH_STREAMS = ("cuda", "xpu")
_REMEDY = "Install the build of torch for this card, from https://pytorch.org/get-started/locally."
_CPU_BUDGET = 600 * 2**20
"""Larger tiles are no faster on a CPU, so there is no reason to take more."""
_MPS_UPLOADS = deque[tuple[Tensor, Any]]()
"""Memory that Metal may still be reading, which torch does not keep alive, each with the event that ends its copy."""


@dataclass(frozen=True)
class Device:
    """Where a network runs, and the precision of its convolutions. Frames and warps stay float32."""

    where: torch.device
    precision: str = "float32"
    int8: bool = False
    """Whether networks that can are to run in 8-bit integers, with `precision` for the rest."""

    @classmethod
    def choose(
        cls, name: str = "auto", precision: str = "auto", notify: Notify = ignore, rank: int | None = None
    ) -> Device:
        """A device that has passed a tiny run. `auto` is the first GPU that does, or else the CPU.

        With the `rank` of one of a machine's training processes, each takes its own GPU.
        """
        kinds = [kind for kind in _GPU_KINDS if _count(kind)] if name == "auto" else [name]
        for kind in kinds:
            device = cls.named(f"{kind}:{rank}" if rank is not None and kind in _WITH_STREAMS else kind, precision)
            if (fault := _fault(device)) is None:
                return device
            if precision == "auto" and _fault(in_float32 := cls(device.where)) is None:
                notify(f"{device} fails in {device.precision} ({fault}), so it computes in float32.")
                return in_float32
            if name != "auto":
                raise VdenoiseError(f"the device {name} does not work: {fault}.\nTry --device cpu. {_remedy(device)}")
            notify(f"{device} is not used, since it fails a test run: {fault}.\n{_remedy(device)}")
        if not kinds and (problem := unusable_card()):
            notify(f"running on the CPU: {problem}")
        return cls.named("cpu", precision)

    @classmethod
    def named(cls, name: str, precision: str = "auto") -> Device:
        """A device that is present, with the fastest precision that is safe there. Nothing is run on it."""
        require_choice("precision", precision, ["auto", *PRECISIONS, "int8"])
        try:
            where = torch.device(name)
        except RuntimeError as error:
            raise UsageError(f"unknown device '{name}'. Use auto, cpu, cuda, cuda:N, xpu, xpu:N or mps.") from error
        if where.type not in ("cpu", "meta") and (where.index or 0) >= _count(where.type):
            reason = unusable_card() if where.type == "cuda" else None
            raise VdenoiseError(
                f"the device {name} is not available: {reason or 'this machine has none. Try --device cpu.'}"
            )
        int8 = precision in ("auto", "int8") and where.type == "cpu" and kernels() is not None
        if precision == "int8" and not int8:
            raise VdenoiseError(
                "--precision int8 needs an x86 CPU with AVX2, and vdenoise's compiled kernels. Leave the option out."
            )
        floats = _fastest_floats(where) if precision in ("auto", "int8") else precision
        return cls(torch.device("cpu") if where.type == "cpu" else where, floats, int8)

    def __str__(self) -> str:
        return str(self.where)

    @property
    def _module(self) -> Any:
        """`torch.cuda` or its like."""
        return getattr(torch, self.where.type)

    def current(self) -> AbstractContextManager[Any]:
        """Makes it the GPU that streams and events are made on."""
        return self._module.device(self.where) if self.where.type in _WITH_STREAMS else nullcontext()

    def place(self, network: Network) -> Network:
        if self.where.type == "cuda":
            torch.backends.cudnn.benchmark = True
        network.to(self.where, memory_format=torch.channels_last)  # type: ignore[call-overload]
        return network

    def autocast(self) -> AbstractContextManager[Any]:
        if self.precision == "float32" or self.where.type == "meta":
            return nullcontext()
        return torch.autocast(self.where.type, PRECISIONS[self.precision])

    def unscaled_autocast(self) -> AbstractContextManager[Any]:
        """For learning without a gradient scaler, which float16 would need."""
        return self.autocast() if self.precision == "bfloat16" else nullcontext()

    def host_tensor(self, length: int, dtype: torch.dtype) -> Tensor:
        """Memory that can be copied to and from without waiting."""
        return torch.empty(length, dtype=dtype, pin_memory=self.where.type in _WITH_STREAMS)

    def upload(self, host: Tensor) -> Tensor:
        """Start copying a `host_tensor` to the device, beside its work. What is launched from now on waits for it."""
        if self.where.type == "mps":
            return _upload_to_mps(host)
        if self.where.type not in _WITH_STREAMS:
            return host.to(self.where)
        work = self._module.current_stream(self.where)
        copying = _copying_stream(self.where, "up")
        with self._module.stream(copying):
            tensor = host.to(self.where, non_blocking=True)
        work.wait_stream(copying)
        tensor.record_stream(work)
        return tensor

    def download(self, tensor: Tensor) -> Callable[[], Array]:
        """Start copying a flat tensor to the host, beside the device's further work. The result waits for it."""
        if self.where.type not in _GPU_KINDS:
            return lambda: tensor.cpu().numpy()
        host = self.host_tensor(len(tensor), tensor.dtype)
        if self.where.type == "mps":
            host.copy_(tensor, non_blocking=True)
            done = _mps_event()
        else:
            copying = _copying_stream(self.where, "down")
            copying.wait_stream(self._module.current_stream(self.where))
            with self._module.stream(copying):
                host.copy_(tensor, non_blocking=True)
            tensor.record_stream(copying)
            done = copying.record_event()

        def arrived() -> Array:
            done.synchronize()
            return host.numpy()

        return arrived

    def budget(self) -> int:
        """Bytes that one call of a network may take."""
        if self.where.type in _WITH_STREAMS:
            # Some of Intel's GPUs cannot tell what is free.
            with suppress(RuntimeError):
                return int(self._module.mem_get_info(self.where)[0] * 0.6)
            return int(self._module.get_device_properties(self.where).total_memory * 0.4)
        free = psutil.virtual_memory().available // 3
        return min(free, _CPU_BUDGET) if self.where.type == "cpu" else free

    def synchronise(self) -> None:
        """Wait for the device, which only a timing needs."""
        if self.where.type in _WITH_STREAMS:
            self._module.synchronize(self.where)
        elif self.where.type == "mps":
            torch.mps.synchronize()

    def memory_in_use(self) -> int:
        """Bytes held on a GPU that has its own memory, or else by this process."""
        if self.where.type in _WITH_STREAMS:
            return int(self._module.memory_reserved(self.where))
        return psutil.Process().memory_info().rss

    def release(self) -> None:
        """Give cached memory back, after running out."""
        if self.where.type in _GPU_KINDS:
            self._module.empty_cache()


@cache
def _copying_stream(where: torch.device, direction: str) -> Any:
    """One for each direction, so that a frame does not queue behind the last result, which waits for the network."""
    return getattr(torch, where.type).Stream(where)


def _mps_event() -> Any:
    """Is done once all that has been launched so far is."""
    event = torch.mps.Event()
    event.record()
    return event


def _upload_to_mps(host: Tensor) -> Tensor:
    while _MPS_UPLOADS and _MPS_UPLOADS[0][1].query():
        _MPS_UPLOADS.popleft()
    tensor = host.to("mps", non_blocking=True)
    _MPS_UPLOADS.append((host, _mps_event()))
    return tensor


def _count(kind: str) -> int:
    if kind == "mps":
        return int(torch.backends.mps.is_available())
    return int(getattr(torch, kind).device_count()) if kind in _GPU_KINDS and getattr(torch, kind).is_available() else 0


def _fastest_floats(where: torch.device) -> str:
    if where.type == "cpu":
        return "bfloat16" if _cpu_has_bfloat16() else "float32"
    if where.type != "cuda" or torch.version.hip:
        return "float16" if where.type in _WITH_STREAMS else "float32"
    # Cards without tensor cores, the GTX 16 series among them, are slower in float16.
    with suppress(RuntimeError):
        if torch.cuda.get_device_capability(where) < (7, 0) or "GTX 16" in torch.cuda.get_device_name(where):
            return "float32"
    return "float16"


def _remedy(device: Device) -> str:
    is_nvidia = device.where.type == "cuda" and torch.version.hip is None
    return how_to_install() if is_nvidia else _REMEDY


@cache
def _fault(device: Device) -> str | None:
    """Why a GPU fails a tiny convolution, or None. torch counts a card even if it has no kernels for it."""
    if device.where.type not in _GPU_KINDS:
        return None
    values = torch.linspace(-1, 1, 16 * 16 * 16).mul(97).sin()

    def convolved(x: Tensor) -> Tensor:
        return nn.functional.conv2d(x.view(1, 16, 16, 16), x[: 16 * 16 * 9].view(16, 16, 3, 3) / 12).float().flatten()

    try:
        with device.current(), device.autocast():
            result = convolved(device.upload(device.host_tensor(len(values), values.dtype).copy_(values)))
            arrived = torch.from_numpy(device.download(result)())
    except Exception as error:  # A broken driver can raise anything.
        return (str(error).splitlines() or [type(error).__name__])[0].rstrip(".")
    return None if torch.allclose(arrived, convolved(values), rtol=0.05, atol=0.05) else "its results are wrong"


def device_names() -> dict[str, str]:
    """Each device that torch can use, with what it is."""
    names = {"cpu": f"{platform.processor() or platform.machine()}, {torch.get_num_threads()} threads"}
    for kind in _WITH_STREAMS:
        build = f" (ROCm {torch.version.hip})" if kind == "cuda" and torch.version.hip else ""
        names |= {
            f"{kind}:{index}": getattr(torch, kind).get_device_name(index) + build for index in range(_count(kind))
        }
    if torch.backends.mps.is_available():
        names["mps"] = "Apple GPU"
    return names


def _cpu_has_bfloat16() -> bool:
    # Emulated bfloat16 is several times slower than float32, so only the real instructions count.
    if torch.backends.cpu.get_cpu_capability() != "AVX512":
        return False
    for name in ("_is_avx512_bf16_supported", "_is_amx_tile_supported"):
        with suppress(AttributeError, RuntimeError, TypeError):
            if getattr(torch.cpu, name)():
                return True
    return False


def set_threads(threads: int | None) -> None:
    """Limit torch and OpenCV to `threads` in the whole process, which only a command may do."""
    if threads:
        torch.set_num_threads(threads)
        cv2.setNumThreads(threads)
