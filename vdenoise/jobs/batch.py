"""Mirror a tree of videos."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from vdenoise.data.collection import VIDEOS
from vdenoise.errors import UsageError, VdenoiseError
from vdenoise.files import atomic, identity, visible_files
from vdenoise.jobs.report import Report
from vdenoise.jobs.run import Runner
from vdenoise.jobs.sources import is_folder_of_videos, name_what_is_left
from vdenoise.media.images.files import IMAGE_SUFFIXES
from vdenoise.media.images.sequences import is_pattern
from vdenoise.media.video.containers import muxer_for
from vdenoise.media.video.probe import PIPE
from vdenoise.options import flag_of
from vdenoise.weights.download import Progress

_RECORD = ".vdenoise-outputs.json"


@dataclass(frozen=True)
class Outcome:
    source: Path
    output: Path
    status: Literal["done", "skipped", "failed"]
    report: Report | None = None
    error: str | None = None


def can_hold_videos(output: Path) -> bool:
    """Whether `output` can be meant as the folder for a batch. A new folder's name may have a dot."""
    is_file_name = output == PIPE or output.suffix.lower() in VIDEOS | {".dng", ".tif", ".tiff"} or is_pattern(output)
    return output.is_dir() or not (is_file_name or output.exists())


def is_batch(source: Path, output: Path) -> bool:
    """Frames that lie beside a video are what is meant, if the output can only be one video or one sequence."""
    return is_folder_of_videos(source) and (can_hold_videos(output) or len(visible_files(source, IMAGE_SUFFIXES)) < 2)


class _OwnOutputs:
    """An output folder inside the input may hold originals too, so a record in it tells which files are ours."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.marks = folder, dict[str, list[int]]()
        with suppress(OSError, ValueError, TypeError):
            self.marks = dict(json.loads((folder / _RECORD).read_text()))

    def _entry(self, file: Path) -> tuple[str, list[int]]:
        status = file.stat()
        return file.resolve().relative_to(self.folder.resolve()).as_posix(), [status.st_size, status.st_mtime_ns]

    def __contains__(self, file: Path) -> bool:
        return file.resolve().is_relative_to(self.folder.resolve()) and self._entry(file) in self.marks.items()

    def add(self, file: Path) -> None:
        self.marks.update([self._entry(file)])
        with atomic(self.folder / _RECORD) as partial:
            partial.write_text(json.dumps(self.marks))


def _targets(videos: list[Path], source: Path, output: Path, suffix: str | None) -> list[Path]:
    """Videos whose names differ only in their endings keep those before the new one, as in `tape.avi.mkv`."""
    places = [output / video.relative_to(source) for video in videos]
    if suffix is None:
        return places
    stems = Counter(str(place.with_suffix("")).casefold() for place in places)
    names = {str(place).casefold() for place in places}

    def target(place: Path) -> Path:
        stem = str(place.with_suffix("")).casefold()
        is_unique = stems[stem] == 1 and stem not in names
        return place.with_suffix(suffix) if is_unique else place.with_name(place.name + suffix)

    return list(map(target, places))


def run_folder(
    runner: Runner, source: Path, output: Path, progress_for: Callable[[Path], Progress], suffix: str | None = None
) -> Iterator[Outcome]:
    """Denoise each video under `source` to the same place under `output`, carrying on past any that fails.

    Each keeps its container, unless a `suffix` names another.
    """
    if not can_hold_videos(output):
        raise UsageError(f"{source} is a folder of videos, so the output must be a folder too.")
    if source.resolve().is_relative_to(output.resolve()):
        raise VdenoiseError(f"{output} holds the input itself. Choose another folder for the output.")
    for name in runner.options.by_products:
        raise UsageError(f"{flag_of(name)} is for a single video.")
    if suffix is not None:
        suffix = "." + suffix.removeprefix(".")
        muxer_for(Path(f"video{suffix}"))
    runner.load()
    found, ours = visible_files(source, VIDEOS, deep=True), _OwnOutputs(output)
    videos = [video for video in found if not video.resolve().is_relative_to(output.resolve())]
    originals = {identity(video) for video in found if video not in ours}
    is_inside = output.resolve().is_relative_to(source.resolve())
    name_what_is_left(source, [*videos, *(video for video in found if video in ours)], runner.notify)
    targets = _targets(videos, source, output, suffix)
    for video, target in zip(videos, targets, strict=True):
        if target.exists() and not runner.options.overwrite:
            yield Outcome(video, target, "skipped")
            continue
        try:
            if target.exists() and identity(target) in originals:
                raise VdenoiseError(f"{target} lies in the input, and may be an original, so it is not replaced.")
            target.parent.mkdir(parents=True, exist_ok=True)
            report = runner.run(video, target, progress_for(video))
            if is_inside:
                ours.add(target)
        except (VdenoiseError, OSError) as error:
            yield Outcome(video, target, "failed", error=str(error))
        else:
            yield Outcome(video, target, "done", report)
