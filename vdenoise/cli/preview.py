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
from vdenoise.jobs.options import Options

EXAMPLES = flags.examples("vdenoise preview in.mp4", "vdenoise preview film.mkv --at 12:30 --dust --deflicker")


def preview(
    source: Annotated[Path, typer.Argument(metavar="IN", help="What to preview: a video, images or a raw burst.")],
    at: Annotated[
        list[str] | None,
        option("Show this time, in seconds or as 1:30, and not the chosen ones. It can be repeated.", metavar="TIME"),
    ] = None,
    output: Annotated[
        Path | None,
        option(
            "Write the page here; by default to NAME.preview.html in this folder.", "--output", "-o", metavar="FILE"
        ),
    ] = None,
    no_open: Annotated[bool, option("Do not open the page in a browser.", "--no-open")] = False,
    model: flags.Model = None,
    weights: flags.WeightsName = None,
    preset: flags.Preset = None,
    sigma: flags.Sigma = None,
    deinterlace: flags.Deinterlace = False,
    field_rate: flags.FieldRate = False,
    detelecine: flags.Detelecine = False,
    field_order: flags.FieldOrder = None,
    salvage: flags.Salvage = False,
    stream: flags.Stream = None,
    deflicker: flags.Deflicker = False,
    dust: flags.Dust = False,
    scratches: flags.Scratches = False,
    fixed_pattern: flags.FixedPattern = False,
    deflicker_amount: flags.DeflickerAmount = None,
    dust_amount: flags.DustAmount = None,
    scratches_amount: flags.ScratchesAmount = None,
    fixed_pattern_amount: flags.FixedPatternAmount = None,
    fps: flags.Fps = None,
    bayer: flags.Bayer = None,
    black_level: flags.BlackLevel = None,
    white_level: flags.WhiteLevel = None,
    device: flags.DeviceName = "auto",
    precision: flags.Precision = "auto",
    threads: flags.Threads = None,
    overwrite: flags.Overwrite = False,
    quiet: flags.Quiet = False,
    json: flags.Json = False,
) -> None:
    """See the result at a few telling moments, and choose the settings, on one page in your browser."""
    options = Options(
        model=model,
        weights=weights,
        preset=preset,
        sigma=sigma,
        deinterlace=deinterlace,
        field_rate=field_rate,
        detelecine=detelecine,
        field_order=field_order,
        salvage=salvage,
        stream=stream,
        deflicker=deflicker,
        deflicker_amount=deflicker_amount,
        dust=dust,
        dust_amount=dust_amount,
        scratches=scratches,
        scratches_amount=scratches_amount,
        fixed_pattern=fixed_pattern,
        fixed_pattern_amount=fixed_pattern_amount,
        fps=flags.parse_rate(fps),
        bayer=bayer,
        black_level=black_level,
        white_level=white_level,
        device=device,
        precision=precision,
        threads=threads,
    )
    times = [flags.parse_time("--at", text) or 0.0 for text in at or []]
    page = output or Path(f"{source.resolve().stem}.preview.html")
    if page.is_dir():
        raise UsageError(f"{page} is a folder. Name a file for the page, such as preview.html.")

    from vdenoise.preview.page import is_a_preview, write_page
    from vdenoise.preview.render import render_preview

    check_output(page, overwrite=overwrite or (output is None and is_a_preview(page)), source=source)
    with (
        console.download_bar(quiet=quiet) as on_download,
        console.progress_bar(source.name, "clips", quiet=quiet) as bar,
    ):
        data = render_preview(source, options, times, console.show_notice, bar, on_download)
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
