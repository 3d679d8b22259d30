"""Load the kernels that this CPU can run, and call them on several threads. ctypes releases the GIL for each call."""

from __future__ import annotations

import ctypes
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from vdenoise.errors import require_choice
from vdenoise.native.build import SOURCES, is_x86, library_name

SLOW_PATH = (
    "vdenoise was installed without its kernels, so on this CPU it takes its slow path.\n"
    "For over twice the speed, run `pip install --force-reinstall --no-deps .` in a clone, which builds them."
)
_MIN_ROWS_FOR_A_THREAD = 16
_OPENCV_AVX2_FEATURE = 11
_OPENCV_FMA_FEATURE = 12
"""OpenCV's numbers for these features."""
_this_thread = threading.local()


@dataclass(frozen=True)
class Kernels:
    instructions: str
    library: ctypes.CDLL

    @property
    def dots(self) -> int:
        """vectors.h's DOTS: how many taps of bytes are multiplied at once."""
        return 1 if self.instructions == "avx512" else 4


def _allowed() -> str:
    """`VDENOISE_CPU` caps the instructions, and so does torch's own variable."""
    torchs = {"default": "none", "avx2": "avx2"}.get(os.environ.get("ATEN_CPU_CAPABILITY", "").lower(), "avx512")
    allowed = os.environ.get("VDENOISE_CPU", torchs).lower()
    require_choice("VDENOISE_CPU", allowed, ("avx512", "avx2", "none"))
    return allowed


def _cpu_suits() -> bool:
    return (
        is_x86()
        and _allowed() != "none"
        and cv2.checkHardwareSupport(_OPENCV_AVX2_FEATURE)
        and cv2.checkHardwareSupport(_OPENCV_FMA_FEATURE)
    )


@cache
def kernels() -> Kernels | None:
    """None if they were not compiled, or the CPU has no AVX2. `VDENOISE_KERNELS` names another folder of them."""
    if not _cpu_suits():
        return None
    folder = Path(os.environ.get("VDENOISE_KERNELS", SOURCES))
    try:
        library = ctypes.CDLL(str(folder / library_name("avx2")))
        if _allowed() == "avx512" and library.cpu_has_avx512_vnni():
            return Kernels("avx512", ctypes.CDLL(str(folder / library_name("avx512"))))
    except OSError:
        return None
    return Kernels("avx2", library)


def are_missing() -> bool:
    """Whether this CPU could run the kernels, had they been built."""
    return kernels() is None and _cpu_suits()


def suits(*arrays: np.ndarray[Any, Any]) -> bool:
    """Whether there are kernels, and they can take these as they are."""
    return kernels() is not None and all(a.dtype == np.float32 and a.flags.c_contiguous and a.size for a in arrays)


@cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "kernels")


def _to_c(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return ctypes.c_void_p(value.ctypes.data)
    if isinstance(value, ctypes.Structure):
        return ctypes.byref(value)
    if isinstance(value, float):
        return ctypes.c_float(value)
    return ctypes.c_void_p(None) if value is None else ctypes.c_ssize_t(value)


def share_among(threads: int) -> None:
    """Let the kernels that this thread calls use so many threads. Otherwise they use as many as OpenCV may."""
    _this_thread.shares_among = threads


def run(name: str, rows: int, *arguments: Any, shared: bool = False) -> None:
    """Call a kernel for `rows` rows. Numbers must have the type that it takes, and arrays its shape and order.

    Work that is `shared` is open to several threads. Each takes rows until none is left, so a thread
    whose core is busy with another stage holds nothing up.
    """
    loaded = kernels()
    assert loaded is not None
    kernel = getattr(loaded.library, name)
    converted = [(ctypes.c_ssize_t * 2)(0, rows), *map(_to_c, arguments)]
    threads = (
        min(getattr(_this_thread, "shares_among", cv2.getNumThreads()), rows // _MIN_ROWS_FOR_A_THREAD) if shared else 1
    )
    helping = [_helpers().submit(kernel, *converted) for _ in range(threads - 1)]
    try:
        kernel(*converted)
    finally:
        for helper in helping:
            if not helper.cancel():
                helper.result()
