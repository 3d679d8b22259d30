"""`vdenoise demo`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from vdenoise.cli import console, flags
from vdenoise.jobs.options import Options


def demo(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where to write the four files.")] = Path(
        "vdenoise-demo"
    ),
    model: flags.Model = None,
    preset: flags.Preset = None,
    frames: Annotated[int, flags.option("The clip's length (default 48).", min=1, max=500, metavar="N")] = 48,
    quiet: flags.Quiet = False,
    json: flags.Json = False,
) -> None:
    """Make a noisy clip, denoise it, and write a before/after video and picture."""
    from vdenoise.jobs.demo import FILES, make_demo

    with console.progress_bar("demo", "frames", quiet=quiet) as on_progress:
        made = make_demo(folder, Options(model=model, preset=preset), frames, console.show_notice, on_progress)
    files = [str(folder / name) for name in FILES]
    if json:
        scores = {"psnr_before": round(made.psnr_before, 2), "psnr_after": round(made.psnr_after, 2)}
        console.print_json({**made.report.as_json(), **scores, "files": files})
        return
    if not quiet:
        console.say(f"PSNR rose from {made.psnr_before:.1f} to {made.psnr_after:.1f} dB.")
    print(*files, sep="\n")
