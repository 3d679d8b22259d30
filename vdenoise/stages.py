"""Stages that items are pushed through, and the ways to join them."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, wait
from contextlib import AbstractContextManager, closing
from fractions import Fraction
from itertools import cycle
from typing import Any, Generic, TypeVar

In = TypeVar("In")
Out = TypeVar("Out")
Next = TypeVar("Next")
_CLOSING_SECONDS = 10


class Stage(Generic[In, Out]):
    """Takes items one by one, and gives its results in their order. What a call returns must be read to its end."""

    latency = 0
    """The most items that it can hold back."""
    gathers = Fraction(1)
    """The most items that go into one result."""

    def push(self, item: In) -> Iterable[Out]:
        raise NotImplementedError

    def flush(self) -> Iterable[Out]:
        """The results that are left after the last item."""
        return ()

    def close(self) -> None:
        """Stop its threads, and drop what is unfinished."""

    def then(self, following: Stage[Out, Next]) -> Stage[In, Next]:
        return Chain(self, following)

    def run(self, items: Iterable[In]) -> Generator[Out, None, None]:
        with closing(self):
            for item in items:
                yield from self.push(item)
            yield from self.flush()


class Each(Stage[In, Out]):
    def __init__(self, work: Callable[[In], Out]) -> None:
        self.work = work

    def push(self, item: In) -> Iterable[Out]:
        return [self.work(item)]


class Spread(Stage[In, Out]):
    """Makes several results of each item: `count` of them, if that is to be reckoned with in the latency."""

    def __init__(self, work: Callable[[In], Iterable[Out]], count: int = 1) -> None:
        self.work = work
        self.gathers = Fraction(1, count)

    def push(self, item: In) -> Iterable[Out]:
        return self.work(item)


class Chain(Stage[In, Out]):
    """One stage after another. Each result goes on to the end before the next is made, so few are held at once."""

    def __init__(self, first: Stage[In, Next], second: Stage[Next, Out]) -> None:
        self.first, self.second = first, second
        self.latency = first.latency + math.ceil(second.latency * first.gathers)
        self.gathers = first.gathers * second.gathers

    def push(self, item: In) -> Iterable[Out]:
        return _pushed(self.second, self.first.push(item))

    def flush(self) -> Iterator[Out]:
        yield from _pushed(self.second, self.first.flush())
        yield from self.second.flush()

    def close(self) -> None:
        self.first.close()
        self.second.close()


def _pushed(stage: Stage[In, Out], items: Iterable[In]) -> Iterator[Out]:
    for item in items:
        yield from stage.push(item)


class Delay(Stage[In, In]):
    def __init__(self, count: int) -> None:
        self.latency = count
        self.waiting = deque[In]()

    def push(self, item: In) -> Iterable[In]:
        self.waiting.append(item)
        return [self.waiting.popleft()] if len(self.waiting) > self.latency else []

    def flush(self) -> Iterator[In]:
        while self.waiting:
            yield self.waiting.popleft()


class WithPrevious(Stage[In, tuple[In | None, In]]):
    def __init__(self) -> None:
        self.previous: In | None = None

    def push(self, item: In) -> Iterable[tuple[In | None, In]]:
        previous, self.previous = self.previous, item
        return [(previous, item)]


class Groups(Stage[In, list[In]]):
    """Gathers up to `most` items in a row, for as long as each `belongs` with the first."""

    def __init__(self, belongs: Callable[[In, In], bool], most: int) -> None:
        self.belongs = belongs
        self.latency = most
        self.gathers = Fraction(most)
        self.group = list[In]()

    def push(self, item: In) -> Iterable[list[In]]:
        is_ended = self.group and (len(self.group) == self.latency or not self.belongs(self.group[0], item))
        ended = self.flush() if is_ended else []
        self.group.append(item)
        return ended

    def flush(self) -> Iterable[list[In]]:
        group, self.group = self.group, []
        return [group] if group else []


class Window(Stage[In, Out]):
    """Calls `work` for each item with those of its scene within `reach` of it, and with its place among them."""

    def __init__(self, reach: int, work: Callable[[list[In], int], Out], scene_of: Callable[[In], Hashable]) -> None:
        self.latency, self.work, self.scene_of = reach, work, scene_of
        self.window = list[In]()
        self.at = 0

    def push(self, item: In) -> Iterator[Out]:
        if self.window and self.scene_of(item) != self.scene_of(self.window[-1]):
            yield from self.flush()
        self.window.append(item)
        if len(self.window) - self.at > self.latency:
            yield self._next()

    def flush(self) -> Iterator[Out]:
        while self.at < len(self.window):
            yield self._next()
        self.window, self.at = [], 0

    def _next(self) -> Out:
        result = self.work(self.window, self.at)
        if self.at == self.latency:
            del self.window[0]
        else:
            self.at += 1
        return result


class Within(Stage[In, Out]):
    """Does all the work of `stage` inside a context, which is never left open in the caller's code."""

    def __init__(self, context: Callable[[], AbstractContextManager[Any]], stage: Stage[In, Out]) -> None:
        self.context, self.stage, self.latency, self.gathers = context, stage, stage.latency, stage.gathers

    def push(self, item: In) -> Iterable[Out]:
        with self.context():
            return list(self.stage.push(item))

    def flush(self) -> Iterable[Out]:
        with self.context():
            return list(self.stage.flush())

    def close(self) -> None:
        self.stage.close()


class Background(Stage[In, Out]):
    """Runs `stage` on a thread, up to `depth` items behind the caller, in whom its exceptions surface.

    Each of `threads` has one worker. Several take turns, which only a stage that holds nothing allows.
    """

    def __init__(self, stage: Stage[In, Out], threads: Sequence[Executor], depth: int) -> None:
        self.stage = stage
        self.threads = threads
        self.turns = cycle(threads)
        self.depth = depth
        self.latency, self.gathers = stage.latency + depth, stage.gathers
        self.pending = deque[Future[deque[Out]]]()

    def push(self, item: In) -> Iterable[Out]:
        self.pending.append(next(self.turns).submit(lambda: deque(self.stage.push(item))))
        return self._results(self.depth)

    def flush(self) -> Iterable[Out]:
        self.pending.append(next(self.turns).submit(lambda: deque(self.stage.flush())))
        return self._results(0)

    def _results(self, left: int) -> Iterator[Out]:
        while len(self.pending) > left:
            results = self.pending[0].result()
            self.pending.popleft()
            while results:
                yield results.popleft()

    def close(self) -> None:
        running = [future for future in self.pending if not future.cancel()]
        # One call of a large network can take minutes, and must not hold up an interruption.
        is_idle = not wait(running, _CLOSING_SECONDS).not_done
        for thread in self.threads:
            thread.shutdown(wait=is_idle)
        self.pending.clear()
        self.stage.close()
