"""The memory, threads and libraries of the whole process. Only the command line and its workers may set these."""

from __future__ import annotations

import ctypes
import gc
import os
import sys
import tempfile
from importlib import import_module

_LARGEST_FAST_BLOCK = 1
_TRIM_THRESHOLD = -1
_MMAP_MAX = -4
_ARENA_MAX = -8
"""glibc's numbers for these settings."""
_OBJECTS_BETWEEN_COLLECTIONS = 10_000


def tune_memory() -> None:
    """Keep freed frames for reuse. By default glibc returns each to the system, and faults the next in page by page."""
    # Imports make many objects that last, which the collector would otherwise look through many times over.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_MMAP_MAX, 0)
        mallopt(_TRIM_THRESHOLD, 1 << 30)
        mallopt(_ARENA_MAX, 1)
        # Small blocks that are kept for reuse would part the large free ones.
        mallopt(_LARGEST_FAST_BLOCK, 0)


def release_memory() -> None:
    """Return what is free to the system, so that holes in the heap do not add up over time."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def limit_opencv(threads: int | None) -> None:
    """OpenCV has one pool of threads for the whole process. A pipeline limits all other threads itself."""
    if threads:
        import cv2

        cv2.setNumThreads(threads)


def load_mac_libraries() -> None:
    """Import av and OpenCV without the warning that a Mac prints because both hold FFmpeg's classes for cameras.

    It speaks of "mysterious crashes", but nothing here opens a camera. Anything else that they print is passed on.
    """
    with tempfile.TemporaryFile() as printed:
        terminal = os.dup(2)
        os.dup2(printed.fileno(), 2)
        try:
            for name in ("av", "cv2"):
                import_module(name)
        finally:
            os.dup2(terminal, 2)
            os.close(terminal)
            printed.seek(0)
            os.write(2, b"".join(line for line in printed if not (line.startswith(b"objc[") and b"Class AVF" in line)))
