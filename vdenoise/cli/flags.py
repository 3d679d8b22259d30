"""Options that several commands share."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

import typer

from vdenoise.options import Options, Scope, declarations, flag_of, kinds


def option(text: str, *names: str, panel: str | None = None, metavar: str = "", **settings: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, metavar=metavar, show_default=False, **settings)


Command = Callable[..., None]
Settings = Annotated[Path | None, option("Read options from this TOML file. Flags override it.", metavar="FILE")]
Quiet = Annotated[bool, option("Show no progress, only warnings and errors.", "--quiet", "-q")]
Json = Annotated[bool, option("Print the result as JSON.", "--json")]


def flag_for(name: str) -> Any:
    """The annotation of a command's parameter for the option `name`. Its value is None unless the flag is given."""
    declared, kind = declarations()[name], kinds()[name]
    if declared.parse:
        kind = list[str] if declared.repeats else str
    names = declared.flags or (flag_of(name),)
    return Annotated[kind | None, option(declared.help, *names, panel=declared.group, metavar=declared.metavar)]


def takes_options(*wanted: str | Scope, without: tuple[str, ...] = ()) -> Callable[[Command], Command]:
    """Give a command a flag for each option that is `wanted` by its name or its scope. It gets them as `options`.

    If the command has the parameter `settings`, that file is read first.
    """
    names = [
        name
        for name, declared in declarations().items()
        if (name in wanted or declared.scope in wanted) and declared.help and name not in without
    ]

    def decorated(command: Command) -> Command:
        @wraps(command)
        def called(**values: Any) -> None:
            given = {name: value for name in names if (value := values.pop(name)) is not None}
            settings = values.get("settings")
            command(options=Options.from_settings(settings, **given) if settings else Options(**given), **values)

        own = [
            each.replace(kind=Parameter.KEYWORD_ONLY) for each in signature(command, eval_str=True).parameters.values()
        ]
        at = [each.name for each in own].index("options")
        own[at : at + 1] = [
            Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=flag_for(name)) for name in names
        ]
        vars(called)["__signature__"] = Signature(own)
        called.__annotations__ = {each.name: each.annotation for each in own}
        del vars(called)["__wrapped__"]
        return called

    return decorated


def examples(*lines: str) -> str:
    """The end of a command's help."""
    return "\n\n".join(["Examples:" if len(lines) > 1 else "Example:", *lines])
