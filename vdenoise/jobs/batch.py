"""Mirror a tree of videos."""

from __future__ import annotations

import json
import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Literal

from pydantic import TypeAdapter

from vdenoise.data.collection import VIDEOS
from vdenoise.errors import UsageError, VdenoiseError
from vdenoise.files import atomic, identity, visible_files
from vdenoise.jobs.description import Description
from vdenoise.jobs.originals import content_digest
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
    """A record in the output folder of the files that we wrote there, and of what each was made from.

    An output folder inside the input may hold originals too.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self.entries = folder, dict[str, list[Any]]()
        """For each file: its size and its date, and then what `add` was told."""
        with suppress(OSError, ValueError):
            self.entries = TypeAdapter(dict[str, list[Any]]).validate_python(json.loads((folder / _RECORD).read_text()))

    def _name(self, file: Path) -> str:
        return Path(os.path.relpath(file.parent.resolve(), self.folder.resolve()), file.name).as_posix()

    def __contains__(self, file: Path) -> bool:
        return self.entries.get(self._name(file), [])[:2] == _size_and_date(file)

    def add(self, file: Path, video: Path, runner: Runner) -> None:
        origin = [_look_of(video, runner), content_digest(video), asdict(runner.describe(video, file))]
        self.entries[self._name(file)] = [*_size_and_date(file), *origin]
        with atomic(self.folder / _RECORD) as partial:
            partial.write_text(json.dumps(self.entries))

    def differences(self, file: Path, video: Path, runner: Runner) -> list[str]:
        """Between how `file` is known to have been made, and how it would be made now."""
        origin = self.entries[self._name(file)][2:] if file in self else []
        if not origin or origin[0] == _look_of(video, runner):
            return []
        if origin[1] != content_digest(video):
            return [f"{video} has another content"]
        return runner.describe(video, file).differences_from(Description(**origin[2]))


def _size_and_date(file: Path) -> list[int]:
    status = file.stat()
    return [status.st_size, status.st_mtime_ns]


def _look_of(video: Path, runner: Runner) -> list[object]:
    """While this is the same, nothing needs to be opened."""
    return [*_size_and_date(video), runner.weights().digest(), *replace(runner.options, overwrite=False).words()]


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
    if runner.options.noise_sample:
        raise UsageError(
            "--noise-sample is for a single video. Keep it with --save-settings, and pass --settings here."
        )
    if suffix is not None:
        suffix = "." + suffix.removeprefix(".")
        muxer_for(Path(f"video{suffix}"))
    runner.pipeline(runner.weights())
    found = visible_files(source, VIDEOS, deep=True)
    ours = _OwnOutputs(output)
    videos = [video for video in found if not video.resolve().is_relative_to(output.resolve())]
    originals = {identity(video) for video in found if video not in ours}
    name_what_is_left(source, [*videos, *(video for video in found if video in ours)], runner.notify)
    targets = _targets(videos, source, output, suffix)
    for video, target in zip(videos, targets, strict=True):
        try:
            if target.exists() and not runner.options.overwrite:
                if differences := ours.differences(target, video, runner):
                    raise VdenoiseError(
                        f"{target} was made otherwise: {'; '.join(differences)}. Pass --overwrite to redo it."
                    )
                yield Outcome(video, target, "skipped")
                continue
            if target.exists() and identity(target) in originals:
                raise VdenoiseError(f"{target} lies in the input, and may be an original, so it is not replaced.")
            target.parent.mkdir(parents=True, exist_ok=True)
            report = runner.run(video, target, progress_for(video))
            ours.add(target, video, runner)
        except (VdenoiseError, OSError) as error:
            yield Outcome(video, target, "failed", error=str(error))
        else:
            yield Outcome(video, target, "done", report)
