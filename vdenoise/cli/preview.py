"""`vdenoise preview`."""

from __future__ import annotations

import os
import sys
import webbrowser
from pathlib import Path
from typing import Annotated

import typer

from vdenoise.cli import console, flags
from vdenoise.cli.flags import option
from vdenoise.errors import UsageError
from vdenoise.files import check_output
from vdenoise.options import Options, Scope
from vdenoise.options.values import time_of

EXAMPLES = flags.examples("vdenoise preview in.mp4", "vdenoise preview film.mkv --at 12:30 --dust --deflicker")
_NOT_SHOWN = ("strength", "chroma_strength", "keep_grain", "mf2f", "tune", "flow", "paper")
"""The page has dials for the first three, and a few frames are too few to adapt on."""


@flags.takes_options(Scope.PICTURE, Scope.READING, Scope.MACHINE, "overwrite", without=_NOT_SHOWN)
def preview(
    source: Annotated[Path, typer.Argument(metavar="IN", help="What to preview: a video, images or a raw burst.")],
    options: Options,
    settings: flags.Settings = None,
    at: Annotated[
        list[str] | None,
        option("Show this time, such as 1:30 or 120f, and not the chosen ones. It can be repeated.", metavar="TIME"),
    ] = None,
    output: Annotated[
        Path | None,
        option(
            "Write the page here; by default to NAME.preview.html in this folder.", "--output", "-o", metavar="FILE"
        ),
    ] = None,
    no_open: Annotated[bool, option("Do not open the page in a browser.", "--no-open")] = False,
    quiet: flags.Quiet = False,
    json: flags.Json = False,
) -> None:
    """See the result at a few telling moments, and choose the settings, on one page in your browser."""
    try:
        times = list(map(time_of, at or []))
    except ValueError as error:
        raise UsageError(f"cannot read --at {' '.join(at or [])}. {error}") from None
    page = output or Path(f"{source.resolve().stem}.preview.html")
    if page.is_dir():
        raise UsageError(f"{page} is a folder. Name a file for the page, such as preview.html.")

    from vdenoise.preview.page import is_a_preview, write_page
    from vdenoise.preview.render import render_preview

    check_output(page, overwrite=options.overwrite or (output is None and is_a_preview(page)), source=source)
    with (
        console.download_bar(quiet=quiet) as on_download,
        console.progress_bar(source.name, "clips", quiet=quiet) as bar,
    ):
        data = render_preview(source, options, times, console.show_notice, bar, on_download, settings=settings)
    write_page(data, page)
    if json:
        moments = [{key: moment[key] for key in ("title", "seconds", "top", "left")} for moment in data["moments"]]
        shared = {key: data[key] for key in ("command", "presets", "repairs")}
        console.print_json({"output": str(page), "moments": moments, **shared})
    elif not quiet:
        console.say(f"{page}: open it in a browser.")
    if not no_open and _has_a_screen():
        webbrowser.open(page.resolve().as_uri())


def _has_a_screen() -> bool:
    has_display = sys.platform in ("darwin", "win32") or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))
    return has_display and sys.stdout.isatty()
