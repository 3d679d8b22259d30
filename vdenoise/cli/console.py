"""Messages and progress go to stderr; stdout carries only results. Text is never read as markup."""

from __future__ import annotations

import json
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

from rich import box, progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

_PLAIN_LINE_SECONDS = 10
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\udc80-\udcff]")
_stderr = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


@dataclass
class Transcript:
    """What the running command has told its user."""

    notices: list[str] = field(default_factory=list)
    has_document: bool = False


transcript = Transcript()


def begin_transcript() -> None:
    transcript.notices, transcript.has_document = [], False


def printable(text: str) -> str:
    """A file's name may hold escape codes, or bytes that are no text. They are shown as their numbers."""
    return _UNPRINTABLE.sub(lambda found: f"\\x{ord(found[0]) & 0xFF:02x}", text)


def say(message: str) -> None:
    _stderr.print(printable(message))


def _labelled(label: str, style: str, message: str) -> None:
    _stderr.print(Text.assemble((f"{label}: ", style), printable(message).replace("\n", "\n" + " " * (len(label) + 2))))


def show_error(message: str) -> None:
    _labelled("error", "bold red", message)


def show_notice(message: str) -> None:
    """Notices tell of something lost or changed, so even --quiet shows them."""
    _labelled("warning", "yellow", message)
    transcript.notices.append(message)


def print_json(document: Mapping[str, Any]) -> None:
    print(json.dumps({**document, "notices": transcript.notices}, indent=2))
    transcript.has_document = True


def print_table(columns: Iterable[str], rows: Iterable[Iterable[object]], title: str | None = None) -> None:
    table = Table(*columns, title=Text(printable(title)) if title else None, box=box.SIMPLE_HEAD, title_justify="left")
    for column in table.columns:
        column.overflow = "fold"
    for row in rows:
        table.add_row(*(Text("" if cell is None else printable(str(cell))) for cell in row))
    console = Console()
    (console if console.is_terminal else Console(width=200)).print(table)


class _Rate(progress.ProgressColumn):
    def render(self, task: progress.Task) -> Text:
        unit = task.fields["unit"]
        if unit == "%":
            return Text(f"{task.percentage:.0f}%")
        count = f"{task.completed:.0f}" + (f"/{task.total:.0f}" if task.total else "")
        return Text(f"{count} {unit}" + (f", {task.speed:.1f} {unit}/s" if task.speed else ""))


@contextmanager
def progress_bar(label: str, unit: str, *, quiet: bool = False) -> Iterator[Callable[[float, float | None], None]]:
    """Yields a callback for (done, total): a bar on a terminal, and a line now and then elsewhere."""
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        _Rate(),
        progress.TimeRemainingColumn(),
    )
    bar = progress.Progress(*columns, console=_stderr, transient=True, refresh_per_second=4, redirect_stdout=False)
    shown = time.monotonic()

    def update(done: float, total: float | None) -> None:
        nonlocal shown
        if not bar.tasks:
            bar.add_task(printable(label), total=None, completed=int(done), unit=unit)
            if _stderr.is_terminal:
                bar.start()
        task = bar.tasks[0]
        bar.update(task.id, completed=done, total=total and max(total, done))
        if not _stderr.is_terminal and time.monotonic() - shown > _PLAIN_LINE_SECONDS:
            shown = time.monotonic()
            say(
                f"{label}: {_Rate().render(task)}"
                + (f", {task.time_remaining:.0f} s left" if task.time_remaining else "")
            )

    try:
        yield (lambda done, total: None) if quiet else update
    finally:
        if bar.live.is_started:
            bar.stop()


@contextmanager
def download_bar(*, quiet: bool = False) -> Iterator[Callable[[int, int | None], None]]:
    """A bar that appears only if something is downloaded, and goes when it is complete."""
    with ExitStack() as stack:
        bars: list[Callable[[float, float | None], None]] = []

        def update(done: int, total: int | None) -> None:
            if not bars:
                bars.append(stack.enter_context(progress_bar("downloading", "MB", quiet=quiet)))
            bars[0](done / 1e6, total and total / 1e6)
            if done == total:
                bars.clear()
                stack.close()

        yield update
