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
from vdenoise.files import check_output
from vdenoise.jobs.report import Report
from vdenoise.options import Options, Scope, flag_of
from vdenoise.process import limit_opencv

if TYPE_CHECKING:
    from vdenoise.jobs.run import Runner
    from vdenoise.weights.download import Progress

EXAMPLES = flags.examples(
    "vdenoise run in.mp4 out.mp4", "vdenoise run in.mp4 try.mp4 --start 1:30 --duration 5 --compare"
)
_SIZES = ("input_bytes", "output_bytes")


class _PathAsTyped(str):
    """A `Path` would lose the slash at the end of a folder's name."""


@flags.takes_options(*Scope)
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
    options: Options,
    settings: flags.Settings = None,
    save_settings: Annotated[
        Path | None,
        option(
            "Also write the options to this file, with the noise that was sampled, for other clips.", metavar="FILE"
        ),
    ] = None,
    suffix: Annotated[
        str | None,
        option(
            "For a folder of videos, write them all in this container, such as .mkv.", panel="Encoder", metavar="ENDING"
        ),
    ] = None,
    quiet: flags.Quiet = False,
    json: flags.Json = False,
) -> None:
    """Denoise a video, an image sequence, a raw burst, or a folder of videos.

    If it is interrupted, the same command carries on where it stopped.
    """
    if output == "-" and (json or sys.stdout.isatty()):
        raise UsageError("with - as the output, stdout carries video: pipe it somewhere, and leave out --json.")

    from vdenoise.jobs.batch import is_batch
    from vdenoise.jobs.outputs import named_output
    from vdenoise.jobs.run import Runner

    limit_opencv(options.threads)
    if save_settings:
        options = _saved(options, source, save_settings)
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
        if report.is_almost_unchanged and options.strength <= 1:
            console.say("Little noise was found. If it still looks noisy, try --strength 2, or --noise-sample.")


def _saved(options: Options, source: Path, file: Path) -> Options:
    """The file is written before the run, so that a short trial or an interrupted one leaves it too."""
    from vdenoise.jobs.sampling import with_sampled_noise
    from vdenoise.options.settings import save_settings

    if options.noise_sample and source == Path("-"):
        raise UsageError("--save-settings cannot keep the --noise-sample of a pipe. Sample a file.")
    check_output(file, overwrite=True, source=source)
    options = with_sampled_noise(options, source)
    save_settings(options, file)
    return options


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
        failure = {"error": f"{counts['failed']} of {len(files)} videos failed."} if counts["failed"] else {}
        console.print_json({**summary, **sizes, **failure, "files": files})
    elif not quiet or counts["failed"]:
        console.say(", ".join(f"{count} {status}" for status, count in summary.items()) + f"{_sizes(sizes)}.")
    if counts["failed"]:
        raise typer.Exit(1)
