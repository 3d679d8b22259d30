"""Everything that depends on the kind of device."""

from __future__ import annotations

import platform
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import cv2
import psutil
import torch
from torch import Tensor, nn

from vdenoise.engine.nvidia import unusable_card
from vdenoise.errors import UsageError, VdenoiseError, require_choice
from vdenoise.media.picture import Array
from vdenoise.native.library import kernels
from vdenoise.nn.int8 import cpu_has_int8_kernels

Network = TypeVar("Network", bound=nn.Module)
PRECISIONS = {"float32": torch.float32, "float16": torch.float16, "bfloat16": torch.bfloat16}
_MAX_FLOW_WORKERS, _CORES_FOR_A_FLOW_WORKER = 8, 4
_OUT_OF_MEMORY = ("out of memory", "can't allocate memory", "not enough memory")
"""As GPUs, Linux and macOS, and Windows word it."""
_CPU_BUDGET = 600 * 2**20
"""Larger tiles are no faster on a CPU, so there is no reason to take more."""


@dataclass(frozen=True)
class Device:
    """Where a network runs, and the precision of its convolutions. Frames and warps stay float32."""

    where: torch.device
    precision: str = "float32"
    int8: bool = False
    """Whether networks that can are to run in 8-bit integers, with `precision` for the rest."""

    @classmethod
    def choose(cls, name: str = "auto", precision: str = "auto") -> Device:
        """`auto` is CUDA, else MPS, else the CPU, with the fastest precision that is safe there."""
        require_choice("precision", precision, ["auto", *PRECISIONS, "int8"])
        if name == "auto":
            name = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
        try:
            where = torch.device(name)
        except RuntimeError as error:
            raise UsageError(f"unknown device '{name}'. Use auto, cpu, cuda, cuda:N or mps.") from error
        present = {
            "cpu": True,
            "meta": True,
            "cuda": (where.index or 0) < torch.cuda.device_count(),
            "mps": torch.backends.mps.is_available(),
        }
        if not present.get(where.type):
            reason = unusable_card() if where.type == "cuda" else None
            raise VdenoiseError(
                f"the device {name} is not available: {reason or 'this machine has none. Try --device cpu.'}"
            )
        int8 = (
            precision in ("auto", "int8") and where.type == "cpu" and (kernels() is not None or cpu_has_int8_kernels())
        )
        if precision == "int8" and not int8:
            raise VdenoiseError("--precision int8 needs an x86 CPU with AVX2. Leave the option out.")
        if precision in ("auto", "int8"):
            native = where.type == "cpu" and _cpu_has_bfloat16()
            precision = "float16" if where.type == "cuda" else "bfloat16" if native else "float32"
        return cls(torch.device("cpu") if where.type == "cpu" else where, precision, int8)

    def __str__(self) -> str:
        return str(self.where)

    @property
    def is_thread_safe(self) -> bool:
        """torch aborts or hangs when MPS is driven from two threads, so all its work stays in the caller's."""
        return self.where.type != "mps"

    def flow_workers(self) -> int:
        """Threads for flow. It runs on the CPU, whose cores are all free when the network is elsewhere."""
        cores = cv2.getNumThreads() // _CORES_FOR_A_FLOW_WORKER if self.where.type == "cpu" else cv2.getNumThreads()
        return min(_MAX_FLOW_WORKERS, max(1, cores))

    def for_rank(self, rank: int) -> Device:
        """The device of one of a machine's training processes: each takes its own GPU."""
        if self.where.type != "cuda":
            return self
        torch.cuda.set_device(rank)
        return Device(torch.device("cuda", rank), self.precision)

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

    def upload(self, array: Array) -> Tensor:
        """An array as a batch of one, without waiting for the copy."""
        tensor = torch.from_numpy(array)[None]
        if self.where.type == "cuda":
            return tensor.pin_memory().to(self.where, non_blocking=True)
        return tensor.to(self.where)

    def download(self, tensor: Tensor) -> Download:
        """Start copying a result to the host."""
        if self.where.type != "cuda":
            return Download(tensor)
        host = torch.empty(tensor.shape, dtype=tensor.dtype, pin_memory=True).copy_(tensor, non_blocking=True)
        return Download(host, torch.cuda.current_stream(self.where).record_event())

    def budget(self) -> int:
        """Bytes that one call of a network may take."""
        if self.where.type == "cuda":
            return int(torch.cuda.mem_get_info(self.where)[0] * 0.6)
        free = psutil.virtual_memory().available // 3
        return min(free, _CPU_BUDGET) if self.where.type == "cpu" else free

    def synchronise(self) -> None:
        """Wait for the device, which only a timing needs."""
        if self.where.type == "cuda":
            torch.cuda.synchronize(self.where)
        elif self.where.type == "mps":
            torch.mps.synchronize()

    def memory_in_use(self) -> int:
        """Bytes held on a CUDA device, or else by this process."""
        return (
            torch.cuda.memory_reserved(self.where) if self.where.type == "cuda" else psutil.Process().memory_info().rss
        )

    def release(self) -> None:
        """Give cached memory back, after running out."""
        if self.where.type == "cuda":
            torch.cuda.empty_cache()
        elif self.where.type == "mps":
            torch.mps.empty_cache()


@dataclass(frozen=True)
class Download:
    """A copy under way. Whoever needs the result waits for it, so the frame loop does not."""

    tensor: Tensor
    done: Any = None

    def wait(self) -> Array:
        if self.done is not None:
            self.done.synchronize()
        return self.tensor.cpu().numpy()


def is_out_of_memory(error: RuntimeError) -> bool:
    text = str(error).lower()
    return isinstance(error, torch.OutOfMemoryError) or any(words in text for words in _OUT_OF_MEMORY)


def device_names() -> dict[str, str]:
    """Each device that torch can use, with what it is."""
    names = {"cpu": f"{platform.processor() or platform.machine()}, {torch.get_num_threads()} threads"}
    names |= {f"cuda:{index}": torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())}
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


@contextmanager
def fewer_threads(share: float) -> Iterator[None]:
    """Use this share of torch's threads meanwhile, or one. They spin as they wait, and so lose on shared cores."""
    threads = torch.get_num_threads()
    if share == 1 or threads == 1:
        yield
        return
    torch.set_num_threads(max(1, int(threads * share)))
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def set_threads(threads: int | None) -> None:
    """Limit torch and OpenCV to `threads`; None leaves them to use every core."""
    if threads:
        torch.set_num_threads(threads)
        cv2.setNumThreads(threads)
