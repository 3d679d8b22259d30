"""Run a stage of the pipeline beside the others."""

from __future__ import annotations

import os
import queue
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

Item = TypeVar("Item")
Product = TypeVar("Product")
_NICENESS = 6


def _lower_priority() -> None:
    # Only Linux has a priority for each thread.
    if sys.platform == "linux":
        with suppress(OSError):
            os.nice(_NICENESS)


def in_background(
    items: Iterable[Item], depth: int | Callable[[Item], int] = 2, *, low_priority: bool = False
) -> Generator[Item, None, None]:
    """Iterate in a thread, at most `depth` items ahead. Its exceptions surface here; closing stops it.

    `depth` may be a function of the latest item.
    A stage that `low_priority` fills the gaps that the others leave, and does not take a core from the slowest.
    """
    ready: queue.Queue[tuple[bool, Any]] = queue.Queue(1)
    stopped = threading.Event()

    def offer(is_item: bool, value: Any) -> bool:
        if is_item:
            ready.maxsize = depth(value) if callable(depth) else depth
        while not stopped.is_set():
            with suppress(queue.Full):
                ready.put((is_item, value), timeout=0.05)
                return True
        return False

    def produce() -> None:
        if low_priority:
            _lower_priority()
        source = iter(items)
        try:
            if all(offer(True, item) for item in source):
                offer(False, None)
        except BaseException as error:
            offer(False, error)
        finally:
            if isinstance(source, Generator):
                source.close()

    thread = threading.Thread(target=produce, daemon=True)
    thread.start()
    try:
        while (message := ready.get())[0]:
            yield message[1]
        if message[1] is not None:
            raise message[1]
    finally:
        stopped.set()
        # A thread that is blocked reading a pipe never returns, and must not hold up an interruption.
        thread.join(timeout=10)


def in_parallel(work: Callable[[Item], Product], items: Iterable[Item], workers: int) -> Iterator[Product]:
    """`map` over several threads, in order, with no more items in hand than there are threads."""
    if workers == 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(workers) as pool:
        pending: deque[Future[Product]] = deque()
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) == workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
