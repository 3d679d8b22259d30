"""How an option is declared. Its flag, its help, its checks, its row in the docs and a job's key come from that."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import cache
from typing import Any

from pydantic import TypeAdapter, ValidationError

from vdenoise.errors import UsageError, require_choice
from vdenoise.toml_files import cause_of

DECLARATION = "declaration"
"""Its key in the metadata of a dataclass's field."""


class Scope(Enum):
    """What an option acts on."""

    PICTURE = "the denoised picture, however the frames arrive"
    READING = "how a file's frames are read"
    WRITING = "which frames of a file are written, and how"
    MACHINE = "where the work is done, which leaves the result as it is"
    JOB = "the handling of files, which leaves the result as it is"


@dataclass(frozen=True)
class Declaration:
    help: str
    """Empty for an option without a flag, which only a settings file or a program sets."""
    group: str | None
    scope: Scope
    metavar: str = ""
    between: tuple[float, float] | None = None
    choices: Sequence[str] = ()
    parse: Callable[[Any], Any] | None = None
    """Makes the value of whatever was given, and raises ValueError with advice if it cannot."""
    flags: tuple[str, ...] = ()
    """If they are not just its name."""
    repeats: bool = False
    of_one_clip: bool = False
    """Whether it makes sense for one clip alone, and so is not saved among the settings."""

    def checked(self, name: str, kind: Any, value: Any) -> Any:
        """`value` as the declared `kind`. A program may pass text for a path, a NumPy number, and the like."""
        flag = self.flags[0] if self.flags else flag_of(name)
        if self.parse and value is not None:
            try:
                value = self.parse(value)
            except ValueError as error:
                shown = " ".join(map(str, value)) if isinstance(value, list | tuple) else value
                raise UsageError(f"cannot read {flag} {shown}. {error}") from None
        else:
            value = _validated(name, kind, value)
        if value is not None and self.choices:
            require_choice(name.replace("_", " "), str(value), self.choices)
        if value is not None and self.between and not self.between[0] <= value <= self.between[1]:
            raise UsageError(f"{flag} must be between {self.between[0]} and {self.between[1]}, not {value}.")
        return value


def declare(default: Any, help: str, group: str | None, scope: Scope, metavar: str = "", **more: Any) -> Any:
    """A field of `Options`. `more` are the further fields of a `Declaration`."""
    metadata = {DECLARATION: Declaration(help, group, scope, metavar, **more)}
    if default == {}:
        return field(default_factory=dict, metadata=metadata)
    return field(default=default, metadata=metadata)


def flag_of(name: str) -> str:
    """The command-line flag for a field of `Options`."""
    return "--" + name.replace("_", "-")


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def _validated(name: str, kind: Any, value: Any) -> Any:
    given = os.fspath(value) if isinstance(value, os.PathLike) else value
    try:
        result = _adapter(kind).validate_python(False if given is None and kind is bool else given)
    except ValidationError as error:
        raise UsageError(f"the option {name} {cause_of(error.errors()[0])}.") from None
    if isinstance(given, str) and isinstance(result, int | float):
        raise UsageError(f"the option {name} must be {'true or false' if kind is bool else 'a number'}, not {value!r}.")
    return result
