"""`vdenoise demo`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from vdenoise.cli import console, flags
from vdenoise.options import Options

EXAMPLES = flags.examples("vdenoise demo")


@flags.takes_options("model", "preset")
def demo(
    *,
    folder: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="Where to write the four files (default vdenoise-demo).")
    ] = Path("vdenoise-demo"),
    frames: Annotated[
        int, flags.option("Make the clip this many frames long (default 48).", min=1, max=500, metavar="N")
    ] = 48,
    options: Options,
    quiet: flags.Quiet = False,
    json: flags.Json = False,
) -> None:
    """Make a noisy clip, denoise it, and write a before/after video and image."""
    from vdenoise.bench.demo import Demo
    from vdenoise.jobs.run import Runner

    runner = Runner(replace(options, overwrite=True), console.show_notice)
    made = Demo.begin(folder, frames)
    with console.progress_bar("demo", "frames", quiet=quiet) as on_progress:
        report = runner.run(made.noisy, made.denoised, on_progress)
    before, after = made.compare()
    files = [str(file) for file in made.files]
    if json:
        scores = {"psnr_before": round(before, 2), "psnr_after": round(after, 2)}
        console.print_json({**report.as_json(), **scores, "files": files})
        return
    if not quiet:
        console.say(f"PSNR rose from {before:.1f} to {after:.1f} dB.")
    print(*files, sep="\n")
