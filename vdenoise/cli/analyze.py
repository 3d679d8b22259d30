"""`vdenoise analyze`."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from vdenoise.cli import console, flags, plots
from vdenoise.errors import UsageError
from vdenoise.noise.verdict import verdict
from vdenoise.options import Options
from vdenoise.process import limit_opencv

EXAMPLES = flags.examples("vdenoise analyze in.mp4 --plot noise.png")
_COARSE_CORRELATION = 1.3
_FROZEN_SHARE = 0.4


@flags.takes_options("salvage", "stream", "bayer", "black_level", "white_level", "threads")
def analyze(
    source: Annotated[Path, typer.Argument(metavar="IN", help="What to measure: a video, images or raw frames.")],
    options: Options,
    plot: Annotated[
        Path | None,
        flags.option("Draw the noise against brightness, and its map over a frame, into this image.", metavar="FILE"),
    ] = None,
    quiet: flags.Quiet = False,
    json: flags.Json = False,
) -> None:
    """Measure the noise of each scene: luma and chroma, by brightness. Look for damage, combing and pulldown."""
    from vdenoise.jobs import analyze as job

    if plot:
        plots.check_plot(plot)
        if plot.resolve() == source.resolve():
            raise UsageError(f"{plot} is the input itself. Choose another name for the plot.")
    limit_opencv(options.threads)
    with console.progress_bar(source.name, "frames", quiet=quiet) as on_progress:
        analysis = job.analyze(source, options, console.show_notice, on_progress)
    report = analysis.report
    if plot and analysis.noisiest:
        plots.plot_noise(report["scenes"], analysis.noisiest, plot)
    elif plot:
        console.show_notice("the noise of Bayer frames is two numbers, so there is nothing to plot.")
    if json:
        console.print_json(report)
    elif sensor := report.get("sensor"):
        console.print_table(
            ["shot", "read"], [[f"{sensor['shot']:.3g}", f"{sensor['read']:.3g}"]], "variance = shot * signal + read^2"
        )
    else:
        keys = ("first_frame", "frames", "luma", "chroma", "correlation", "frozen", "removed", "verdict")
        rows = [
            [*(scene[key] for key in keys), "  ".join(map(_level, scene["by_brightness"]))]
            for scene in report["scenes"]
        ]
        columns = ["scene from frame", "frames", "luma", "chroma", "correlation", "frozen", "removed", "verdict"]
        title = f"{source.name}: sigma of the noise, in 8-bit units"
        console.print_table([*columns, "brightness: luma/chroma"], rows, title)
        print(*_noise_in_words(report["scenes"]), sep="\n")
    if not json and (scan := report.get("scan")):
        print(console.printable(_scan_in_words(scan)))
    for found in [] if json else report["repairs"]:
        print(f"Found {found['damage']}: `vdenoise run {found['option']}` repairs that.")


def _level(point: dict[str, float]) -> str:
    return f"{point['brightness']}: {point['luma']:.1f}/{point['chroma']:.1f}"


def _noise_in_words(scenes: list[dict[str, Any]]) -> Iterator[str]:
    if not scenes:
        return
    scene = max(scenes, key=lambda scene: scene["removed"])
    amount, meaning = verdict(scene["removed"])
    subject = "It" if len(scenes) == 1 else f"The noisiest scene, from frame {scene['first_frame']},"
    yield f"{subject} has {amount}. {meaning}"
    if amount == verdict(0)[0]:
        return
    if scene["correlation"] > _COARSE_CORRELATION:
        yield "The noise is coarse, like film grain or what a camera has smoothed. White noise has a correlation of 1."
    if scene["frozen"] > _FROZEN_SHARE:
        yield (
            f"{scene['frozen']:.0%} of it is frozen: it stays from frame to frame, mostly because of compression. "
            "If you have a less compressed copy, denoise that."
        )
    yield "`vdenoise run` needs no options for this noise, and `vdenoise preview` shows the result first."


def _scan_in_words(scan: dict[str, str]) -> str:
    if advice := scan["advice"]:
        return advice[0].upper() + advice[1:]
    if scan["picture"] == "unknown":
        return "Too little moves to tell whether the picture is interlaced."
    order = f", {scan['field_order']} field first" if scan["field_order"] else ""
    return f"The picture is {scan['picture']}{order}, as the file says."
