"""The failures that a user can cause, and can mend."""

from __future__ import annotations

from collections.abc import Callable, Iterable

Notify = Callable[[str], None]
"""Takes a sentence that the user should read, but that does not stop the work."""


class VdenoiseError(Exception):
    """An expected failure. Its message names the cause and is shown without a traceback."""


class UsageError(VdenoiseError):
    """The options make no sense, whatever the files hold."""


def ignore(message: str) -> None:
    """A `Notify` for callers that want no messages."""


def require_choice(what: str, value: str, choices: Iterable[str]) -> None:
    """Refuse `value` unless it is one of `choices`, and list them."""
    choices = list(choices)
    if value not in choices:
        raise UsageError(f"unknown {what} '{value}'. Choose from: {', '.join(choices)}.")
