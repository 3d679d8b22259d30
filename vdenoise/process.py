"""The memory and the threads of the whole process. Only the command line and its workers may change its settings."""

from __future__ import annotations

import ctypes
import gc
import os
import sys

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8
_OBJECTS_BETWEEN_COLLECTIONS = 10_000


def tune_memory() -> None:
    """Keep freed frames for reuse. By default glibc returns each to the system, and faults the next in page by page."""
    # Imports make many objects that last, which the collector would otherwise look through many times over.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_MMAP_MAX, 0)
        mallopt(_TRIM_THRESHOLD, 1 << 30)
        mallopt(_ARENA_MAX, 1)


def release_memory() -> None:
    """Return what is free to the system, so that holes in the heap do not add up over time."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def limit_opencv(threads: int | None) -> None:
    """OpenCV has one pool of threads for the whole process. A pipeline limits all other threads itself."""
    if threads:
        import cv2

        cv2.setNumThreads(threads)
