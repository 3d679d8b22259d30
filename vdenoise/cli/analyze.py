"""`vdenoise analyze`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from vdenoise.cli import console, flags, plots
from vdenoise.errors import UsageError
from vdenoise.jobs.options import Options


def analyze(
    source: Annotated[Path, typer.Argument(metavar="IN", help="A video, pictures or raw frames.")],
    plot: Annotated[Path | None, flags.option("Draw the noise against brightness.", metavar="FILE")] = None,
    bayer: flags.Bayer = None,
    black_level: flags.BlackLevel = None,
    white_level: flags.WhiteLevel = None,
    quiet: flags.Quiet = False,
    json: flags.Json = False,
) -> None:
    """Measure the noise of each scene: luma and chroma, by brightness."""
    from vdenoise.jobs import analyze as job

    if plot:
        plots.check_plot(plot)
        if plot.resolve() == source.resolve():
            raise UsageError(f"{plot} is the input itself. Choose another name for the plot.")
    options = Options(bayer=bayer, black_level=black_level, white_level=white_level)
    with console.progress_bar(source.name, "frames", quiet=quiet) as on_progress:
        report = job.analyze(source, options, console.show_notice, on_progress)
    if plot and not report["scenes"]:
        console.show_notice("a mosaic's noise is two numbers, so there is nothing to plot.")
    elif plot:
        plots.plot_noise(report["scenes"], plot)
    if json:
        console.print_json(report)
    elif sensor := report.get("sensor"):
        console.print_table(
            ["shot", "read"], [[f"{sensor['shot']:.3g}", f"{sensor['read']:.3g}"]], "variance = shot * signal + read^2"
        )
    else:
        keys = ("first_frame", "frames", "luma", "chroma", "correlation")
        rows = [
            [*(scene[key] for key in keys), "  ".join(map(_level, scene["by_brightness"]))]
            for scene in report["scenes"]
        ]
        columns = ["scene from frame", "frames", "luma", "chroma", "correlation", "brightness: luma/chroma"]
        console.print_table(columns, rows, f"{source.name}: deviation of the noise, in 8-bit units")


def _level(point: dict[str, float]) -> str:
    return f"{point['brightness']}: {point['luma']:.1f}/{point['chroma']:.1f}"
