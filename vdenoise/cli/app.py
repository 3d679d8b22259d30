"""The `vdenoise` command. Each subcommand imports what it needs when it runs, so that --help is instant."""

from __future__ import annotations

import gc
import io
import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterable
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from vdenoise import __version__
from vdenoise.cli import console
from vdenoise.cli.flags import examples, option
from vdenoise.errors import UsageError, VdenoiseError
from vdenoise.process import load_mac_libraries, tune_memory


def _tidy(parameters: list[Any]) -> list[Any]:
    """Typer's own switches, such as --help, would show the type of a value that they do not take."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _tidy(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _tidy(super().get_params(ctx))


COMMANDS = ("run", "preview", "finetune", "analyze", "bench", "train", "models", "doctor", "demo")
"""Each has a module of its name in this package."""


def make_app(commands: Iterable[str] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        cls=_Group,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
        epilog=examples("vdenoise run in.mp4 out.mp4", "vdenoise run --help"),
    )
    app.callback()(_top)
    for name in commands:
        module = import_module(f"vdenoise.cli.{name}")
        app.command(cls=_Command, epilog=module.EXAMPLES)(getattr(module, name))
    return app


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"vdenoise {__version__}")
        raise typer.Exit


def _top(
    version: Annotated[bool, option("Show the version.", "--version", callback=_show_version, is_eager=True)] = False,
) -> None:
    """Point it at a noisy video or a raw burst, and get the same file back, clean."""
    if sys.platform == "darwin":
        load_mac_libraries()


def _outcome(words: list[str]) -> tuple[int, str]:
    """The exit status, and the cause of a failure."""
    try:
        # Typer takes a while over each command, so only the one that is called is set up.
        make_app([name for name in words[:1] if name in COMMANDS] or COMMANDS)(words, prog_name="vdenoise")
    except SystemExit as finished:
        # Typer has shown its own message, and makes this status of an interruption too.
        cause = getattr(finished.__context__, "format_message", lambda: "")()
        return int(finished.code or 0), cause or ("interrupted" if finished.code == 130 else "failed")
    except KeyboardInterrupt:
        return 130, "interrupted"
    except VdenoiseError as error:
        status = 2 if isinstance(error, UsageError) else 1
        message = str(error)
    except OSError as error:
        status, message = 1, f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror or error}."
    except MemoryError:
        status, message = 1, "there is not enough memory."
    except Exception as error:
        traceback.print_exc()
        status, message = 1, f"{error!r}. This is a fault in vdenoise; please report it."
    else:
        return 0, ""
    console.show_error(message)
    return status, message


def invoke(arguments: list[str] | None = None) -> int:
    """Run a command line, and return its exit status: 0 done, 1 failed, 2 wrong usage, 130 interrupted."""
    words = sys.argv[1:] if arguments is None else arguments
    console.begin_transcript()
    status, cause = _outcome(words)
    if status and "--json" in words and not console.transcript.has_document:
        console.print_json({"error": cause})
    return status


def main() -> None:
    tune_memory()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A command that is printed must name a file by its own bytes, even if they are no text.
        sys.stdout.reconfigure(errors="surrogateescape")
    for number in (number for number in signal.Signals if number.name in ("SIGTERM", "SIGHUP")):
        # Under nohup it is ignored, and stays so.
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, signal.default_int_handler)
    if (status := invoke()) and threading.active_count() > 1:
        # A thread that is still inside torch or a decoder can crash the interpreter as it shuts down.
        sys.stdout.flush()
        os._exit(status)
    gc.freeze()  # Collecting torch's objects on the way out would only take time.
    sys.exit(status)
