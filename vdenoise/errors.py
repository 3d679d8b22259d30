"""The failures that a user can cause, and can mend."""

from __future__ import annotations

from collections.abc import Callable, Iterable

Notify = Callable[[str], None]
"""Takes a sentence that the user should read, but that does not stop the work."""

_OUT_OF_MEMORY = (
    "out of memory",
    "can't allocate memory",
    "not enough memory",
    "alloc_failed",
    "unable to find an engine",
    "unable to find a valid cudnn algorithm",
    "miopenstatusallocfailed",
    "out_of_device_memory",
    "out_of_resources",
    "invalid buffer size",
    "insufficient memory",
    "bad_alloc",
    "can't start new thread",
)
"""As torch on each system, cuDNN, cuBLAS, MIOpen, Intel's drivers, Metal, OpenCV and Python word it."""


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


def is_out_of_memory(error: Exception) -> bool:
    text = str(error).lower()
    return "MemoryError" in type(error).__name__ or any(words in text for words in _OUT_OF_MEMORY)
