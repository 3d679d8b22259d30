"""Undo what SVT-AV1 does to the thread that opens it."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def priority_kept() -> Iterator[None]:
    """For root on Linux, as in most containers, that encoder gives its caller real-time priority.

    The caller, and every thread and program that it starts, could then starve the rest of the machine.
    """
    if sys.platform != "linux":
        yield
        return
    policy = os.sched_getscheduler(0)
    settings = os.sched_getparam(0)
    try:
        yield
    finally:
        if os.sched_getscheduler(0) != policy:
            os.sched_setscheduler(0, policy, settings)
