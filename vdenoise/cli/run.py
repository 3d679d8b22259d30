"""`vdenoise run`."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.filesize import decimal

from vdenoise.cli import console, flags
from vdenoise.cli.flags import option
from vdenoise.errors import UsageError
from vdenoise.jobs.options import Options, Report, flag_of
from vdenoise.process import limit_opencv

if TYPE_CHECKING:
    from vdenoise.jobs.run import Runner
    from vdenoise.weights.download import Progress

EXAMPLES = flags.examples(
    "vdenoise run in.mp4 out.mp4", "vdenoise run in.mp4 try.mp4 --start 1:30 --duration 5 --compare"
)
_SIZES = ("input_bytes", "output_bytes")
_SECTION, _ENCODER, _CASCADE = "Trying it out", "Encoder", "For --model cascade"


class _PathAsTyped(str):
    """A `Path` would lose the slash at the end of a folder's name."""


def run(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="IN",
            help="What to denoise: a video, images, a raw burst, a folder of videos, or - for Y4M on stdin.",
        ),
    ],
    output: Annotated[
        _PathAsTyped,
        typer.Argument(
            metavar="OUT",
            path_type=str,
            help="Where to write: a video, a folder, a pattern such as f%04d.png, a .dng, or - for Y4M on stdout.",
        ),
    ],
    model: flags.Model = None,
    weights: flags.WeightsName = None,
    preset: flags.Preset = None,
    strength: Annotated[
        float,
        option("Remove less or more noise, from 0 (change nothing) over 1 (the default) to about 4.", metavar="X"),
    ] = 1.0,
    chroma_strength: Annotated[
        float | None, option("Set the strength for colour noise apart; by default it follows --strength.", metavar="X")
    ] = None,
    sigma: flags.Sigma = None,
    keep_grain: Annotated[
        float, option("Put back this share of the removed luma noise, from 0 to 1.", metavar="X")
    ] = 0.0,
    regrain: Annotated[
        float,
        option(
            "Add fresh, even grain like the source's, at X times its strength. AV1 has the player add it.", metavar="X"
        ),
    ] = 0.0,
    grain_table: Annotated[
        Path | None, option("Also write the source's grain as a table for AV1 encoders.", metavar="FILE")
    ] = None,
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
    repair_map: Annotated[
        Path | None,
        option("Also write a video in which the repaired places are marked.", panel="Repairs", metavar="FILE"),
    ] = None,
    start: Annotated[
        str | None, option("Begin at this time, in seconds or as 1:30.", panel=_SECTION, metavar="TIME")
    ] = None,
    duration: Annotated[
        str | None, option("Stop after this much of the video.", panel=_SECTION, metavar="TIME")
    ] = None,
    compare: Annotated[bool, option("Write before and after side by side.", "--compare", panel=_SECTION)] = False,
    mf2f: Annotated[
        bool, option("Adapt to this video's noise while denoising it.", "--mf2f", panel="Adapting")
    ] = False,
    tune: flags.Tune = "weights",
    flow: flags.Flow = "dis",
    paper: flags.Paper = False,
    early_exit: Annotated[
        bool, option("Stop refining each patch once it is certain.", "--early-exit", panel=_CASCADE)
    ] = False,
    exit_threshold: Annotated[
        float | None,
        option(
            "Stop refining below this uncertainty, instead of the one stored with the weights.",
            panel=_CASCADE,
            metavar="X",
        ),
    ] = None,
    uncertainty_map: Annotated[
        Path | None, option("Also write the uncertainty to this video.", panel=_CASCADE, metavar="FILE")
    ] = None,
    codec: Annotated[
        str | None,
        option(
            "Encode with this FFmpeg encoder; ffv1 is lossless. By default one that suits the input.",
            panel=_ENCODER,
            metavar="NAME",
        ),
    ] = None,
    crf: Annotated[
        float | None, option("Set the encoder's quality: lower is better, and larger.", panel=_ENCODER, metavar="X")
    ] = None,
    encoder_options: Annotated[
        list[str] | None,
        option("Pass an option to the encoder. It can be repeated.", "-e", panel=_ENCODER, metavar="KEY=VALUE"),
    ] = None,
    depth: Annotated[
        int | None,
        option("Write 8, 10, 12 or 16 bits; by default as many as the input has.", panel=_ENCODER, metavar="BITS"),
    ] = None,
    subsampling: Annotated[
        str | None,
        option("Write chroma as 420, 422 or 444; by default as the input has it.", panel=_ENCODER, metavar="CHROMA"),
    ] = None,
    suffix: Annotated[
        str | None,
        option(
            "For a folder of videos, write them all in this container, such as .mkv.", panel=_ENCODER, metavar="ENDING"
        ),
    ] = None,
    drop_streams: Annotated[
        bool, option("Leave out tracks that OUT cannot hold.", "--drop-streams", panel=_ENCODER)
    ] = False,
    fps: flags.Fps = None,
    bayer: flags.Bayer = None,
    black_level: flags.BlackLevel = None,
    white_level: flags.WhiteLevel = None,
    device: Annotated[
        str,
        option(
            "Run on cpu, cuda, cuda:N, xpu or mps, or on several, with commas; by default on the best there is.",
            panel="Machine",
            metavar="DEVICE",
        ),
    ] = "auto",
    precision: flags.Precision = "auto",
    tile: Annotated[
        int | None,
        option(
            "Work in tiles of this many pixels a side; by default as large as the free memory allows.",
            panel="Machine",
            metavar="N",
        ),
    ] = None,
    threads: flags.Threads = None,
    cluster: Annotated[
        str | None, option("Run on the Ray cluster at HOST:PORT.", panel="Machine", metavar="ADDRESS")
    ] = None,
    overwrite: flags.Overwrite = False,
    quiet: flags.Quiet = False,
    json: flags.Json = False,
) -> None:
    """Denoise a video, an image sequence, a raw burst, or a folder of videos.

    If it is interrupted, the same command carries on where it stopped.
    """
    options = Options(
        model=model,
        weights=weights,
        preset=preset,
        strength=strength,
        chroma_strength=chroma_strength,
        sigma=sigma,
        keep_grain=keep_grain,
        regrain=regrain,
        grain_table=grain_table,
        deflicker=deflicker,
        deflicker_amount=deflicker_amount,
        dust=dust,
        dust_amount=dust_amount,
        scratches=scratches,
        scratches_amount=scratches_amount,
        fixed_pattern=fixed_pattern,
        fixed_pattern_amount=fixed_pattern_amount,
        repair_map=repair_map,
        start=flags.parse_time("--start", start),
        duration=flags.parse_time("--duration", duration),
        compare=compare,
        deinterlace=deinterlace,
        field_rate=field_rate,
        detelecine=detelecine,
        field_order=field_order,
        salvage=salvage,
        stream=stream,
        mf2f=mf2f,
        tune=tune,
        flow=flow,
        paper=paper,
        early_exit=early_exit,
        exit_threshold=exit_threshold,
        uncertainty_map=uncertainty_map,
        codec=codec,
        crf=crf,
        encoder_options=flags.parse_pairs(encoder_options),
        depth=depth,
        subsampling=subsampling,
        drop_streams=drop_streams,
        fps=flags.parse_rate(fps),
        bayer=bayer,
        black_level=black_level,
        white_level=white_level,
        device=device,
        precision=precision,
        tile=tile,
        threads=threads,
        cluster=cluster,
        overwrite=overwrite,
    )
    if output == "-" and (json or sys.stdout.isatty()):
        raise UsageError("with - as the output, stdout carries video: pipe it somewhere, and leave out --json.")

    from vdenoise.jobs.batch import is_batch
    from vdenoise.jobs.outputs import named_output
    from vdenoise.jobs.run import Runner

    limit_opencv(threads)
    with console.download_bar(quiet=quiet) as on_download, named_output(output) as target:
        runner = Runner(options, console.show_notice, on_download, may_spawn=True)
        if is_batch(source, target):
            _run_folder(runner, source, target, suffix, quiet=quiet, json=json)
            return
        if suffix is not None:
            raise UsageError(f"--suffix is for a folder of videos. The ending of {target} chooses its container.")
        with console.progress_bar(source.name, "frames", quiet=quiet) as on_progress:
            report = runner.run(source, target, on_progress)
    if json:
        console.print_json(report.as_json())
    elif not quiet:
        luma, chroma = report.noise["luma"], report.noise["chroma"]
        noise = "" if luma is None else f"; the noise was {luma:.1f} in luma and {chroma:.1f} in chroma"
        done = f"{report.frames} frames in {report.seconds:.1f} s with {report.model} on {report.device}"
        console.say(f"{target}: {done}{noise}{_sizes(report.as_json())}.")
        _tell_of_repairs(report)


def _tell_of_repairs(report: Report | None) -> None:
    from vdenoise.repair.findings import in_words

    for name, changes in (report.repairs or {}).items() if report else ():
        console.say(f"{flag_of(name)} {in_words(name, changes)}.")


def _sizes(counts: Mapping[str, Any]) -> str:
    before, after = (counts.get(key) for key in _SIZES)
    return f"; {decimal(before)} became {decimal(after)}" if before and after else ""


def _run_folder(runner: Runner, source: Path, output: Path, suffix: str | None, *, quiet: bool, json: bool) -> None:
    from vdenoise.jobs.batch import run_folder

    files: list[dict[str, Any]] = []
    with ExitStack() as bar:

        def progress_for(video: Path) -> Progress:
            return bar.enter_context(console.progress_bar(video.name, "frames", quiet=quiet))

        for outcome in run_folder(runner, source, output, progress_for, suffix):
            bar.close()
            entry = {"input": str(outcome.source), "output": str(outcome.output), "status": outcome.status}
            files.append(entry | (outcome.report.as_json() if outcome.report else {}))
            if outcome.error:
                files[-1]["error"] = outcome.error
                console.show_error(outcome.error)
            elif not quiet:
                console.say(f"{outcome.output}: {outcome.status}{_sizes(files[-1])}")
                _tell_of_repairs(outcome.report)
    counts = Counter(entry["status"] for entry in files)
    summary = {status: counts[status] for status in ("done", "skipped", "failed")}
    sizes = {key: sum(entry.get(key, 0) for entry in files) for key in _SIZES}
    if json:
        console.print_json({**summary, **sizes, "files": files})
    elif not quiet or counts["failed"]:
        console.say(", ".join(f"{count} {status}" for status, count in summary.items()) + f"{_sizes(sizes)}.")
    if counts["failed"]:
        raise typer.Exit(1)
