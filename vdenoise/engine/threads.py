"""Run a stage of the pipeline beside the others."""

from __future__ import annotations

import queue
import threading
from collections.abc import Generator, Iterable
from contextlib import suppress
from typing import Any, TypeVar

Item = TypeVar("Item")


def in_background(items: Iterable[Item], depth: int = 2) -> Generator[Item, None, None]:
    """Iterate in a thread, at most `depth` items ahead. Its exceptions surface here; closing stops it."""
    ready: queue.Queue[tuple[bool, Any]] = queue.Queue(depth)
    stopped = threading.Event()

    def offer(is_item: bool, value: Any) -> bool:
        while not stopped.is_set():
            with suppress(queue.Full):
                ready.put((is_item, value), timeout=0.05)
                return True
        return False

    def produce() -> None:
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
