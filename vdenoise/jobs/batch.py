"""Mirror a tree of videos."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from vdenoise.data.collection import VIDEOS
from vdenoise.errors import UsageError, VdenoiseError
from vdenoise.files import visible_files
from vdenoise.jobs.options import Report
from vdenoise.jobs.outputs import is_folder_name
from vdenoise.jobs.run import Runner
from vdenoise.weights.download import Progress


@dataclass(frozen=True)
class Outcome:
    source: Path
    output: Path
    status: Literal["done", "skipped", "failed"]
    report: Report | None = None
    error: str | None = None


def run_folder(
    runner: Runner, source: Path, output: Path, progress_for: Callable[[Path], Progress]
) -> Iterator[Outcome]:
    """Denoise each video under `source` to the same place under `output`, carrying on past any that fails."""
    if not is_folder_name(output) or output.is_file():
        raise UsageError(f"{source} is a folder of videos, so the output must be a folder too.")
    if source.resolve().is_relative_to(output.resolve()):
        raise VdenoiseError(f"{output} holds the input itself. Choose another folder for the output.")
    if runner.options.uncertainty_map:
        raise UsageError("--uncertainty-map is for a single video.")
    runner.load()
    for video in visible_files(source, VIDEOS, deep=True):
        if video.resolve().is_relative_to(output.resolve()):
            continue
        target = output / video.relative_to(source)
        if target.exists() and not runner.options.overwrite:
            yield Outcome(video, target, "skipped")
            continue
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            yield Outcome(video, target, "done", runner.run(video, target, progress_for(video)))
        except (VdenoiseError, OSError) as error:
            yield Outcome(video, target, "failed", error=str(error))
