"""An output: check that it can be written, and publish it whole."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from vdenoise.errors import Notify, VdenoiseError
from vdenoise.files import already_there, atomic, check_output, identity, remove
from vdenoise.jobs.filling import filling
from vdenoise.media.frames import EncodedFrame, Frame, Sink, Source
from vdenoise.media.images import files as images
from vdenoise.media.images import metadata
from vdenoise.media.images.sequences import (
    is_pattern,
    list_files,
    pattern_files,
)
from vdenoise.media.layout import Layout
from vdenoise.media.picture import PictureSource
from vdenoise.media.video.losses import lost_from_container, lost_side_data
from vdenoise.media.video.probe import PIPE
from vdenoise.media.video.reader import video_file
from vdenoise.media.video.side_data import plain_name
from vdenoise.media.video.verify import differences
from vdenoise.media.video.writer import VideoWriter
from vdenoise.media.video.y4m import Y4mWriter

if TYPE_CHECKING:
    from vdenoise.pipeline.frames import Denoised

Render = Callable[[Frame, PictureSource, "Denoised"], Frame]
"""From a source frame, the picture to show and the rest of its result, to the frame to encode."""


@dataclass(frozen=True)
class Output:
    path: Path
    """A file, a folder of files, or the pipe."""
    sink: Sink
    render: Render
    layout: Layout | None = None
    """That of its samples, unless the sink is to get floats, and rounds them in its own way."""
    is_merged: bool = False
    """Whether a whole burst becomes one frame."""
    pattern: Path | None = None
    """The name of a numbered sequence in the folder `path`. Its older frames go when it is overwritten."""
    published: list[Path] = field(default_factory=list)

    @property
    def signals_grain(self) -> bool:
        return isinstance(self.sink, VideoWriter) and self.sink.plan.signals_grain

    @property
    def flattens_dither(self) -> bool:
        return isinstance(self.sink, VideoWriter) and self.sink.plan.flattens_dither

    def losses(self, source: Source, first_seen: dict[str, int]) -> list[str]:
        """What the source had and the published output lacks. `first_seen` is as in `lost_side_data`."""
        is_video = isinstance(self.sink, VideoWriter)
        kinds = lost_side_data(self.path, first_seen) if is_video else sorted(first_seen)
        lost = list(dict.fromkeys(f"the {plain_name(kind)}" for kind in kinds))
        if isinstance(self.sink, VideoWriter):
            lost += lost_from_container(self.sink, self.path)
        if video_file(source) is None:
            kept = {"orientation"} if is_video and source.info.display_matrix else set()
            holds_images = not is_video and not isinstance(self.sink, Y4mWriter)
            lost += metadata.lost(source.files, self.published if holds_images else [], kept)
        return lost

    def publish(
        self,
        coded: Callable[[], Iterator[EncodedFrame]],
        times: Sequence[int],
        scratch: Path,
        *,
        overwrite: bool,
        check: Callable[[], None],
        notify: Notify,
    ) -> None:
        """Write under a hidden name, and move into place once it is found to be right and `check` has passed.

        `times` are those of the source's frames.
        """
        place: AbstractContextManager[Path]
        before = pattern_files(self.path / self.pattern.name) if self.pattern else []
        if self.path.is_dir():
            place = filling(self.path, self.pattern, overwrite=overwrite, outdated=lambda: before)
        else:
            beside = scratch if self.path.absolute().parent == scratch.parent else None
            place = atomic(self.path, scratch=beside, overwrite=overwrite)
        with place as hidden:
            remove(hidden)
            self.sink.write(coded, hidden)
            if found := self._differences(hidden, times):
                raise VdenoiseError(
                    f"{self.path} was not written, since it would differ from its source: {'; '.join(found)}.\n"
                    f"The denoised frames are kept in {scratch}. An .mkv holds the most."
                )
            check()
            self.published[:] = [self.path / file.name for file in hidden.iterdir()] if hidden.is_dir() else [self.path]
        if stale := sorted(set(before) - set(self.published)):
            notify(f"{len(stale)} older frame(s) of the sequence, such as {stale[0]}, were removed.")

    def _differences(self, written: Path, times: Sequence[int]) -> list[str]:
        if (found := self.sink.count(written)) != (wanted := 1 if self.is_merged else len(times)):
            return [f"it would hold {found} frames of {wanted}"]
        return list(differences(self.sink, written, times)) if isinstance(self.sink, VideoWriter) else []


@contextmanager
def named_output(name: str) -> Iterator[Path]:
    """A name that ends in a slash is a folder even if it has a dot. That is made now, and goes again if left empty."""
    path = Path(name)
    is_new = name.endswith(("/", os.sep)) and bool(path.suffix) and not path.exists()
    if is_new:
        check_output(path, overwrite=False)
        path.mkdir()
    try:
        yield path
    finally:
        if is_new:
            with suppress(OSError):
                path.rmdir()


def is_folder_name(path: Path) -> bool:
    return path != PIPE and (path.is_dir() or not path.suffix)


def place_of(path: Path) -> Path:
    """The file or folder that an output name stands for."""
    return path.parent if is_numbered(path) else path


def is_numbered(path: Path) -> bool:
    return is_pattern(path) and path.suffix.lower() in images.IMAGE_SUFFIXES | {".dng"}


def check_free(path: Path, source: Path, *, overwrite: bool) -> None:
    """Refuse an output that would replace the input, or anything else without `overwrite`."""
    if path == PIPE:
        return
    if not (is_numbered(path) or path.is_dir()):
        check_output(path, overwrite=overwrite, source=source)
        return
    if not (folder := place_of(path)).is_dir():
        check_output(folder, overwrite=True)
    elif not os.access(folder, os.W_OK):
        raise VdenoiseError(f"cannot write {path}: the folder {folder} is read-only.")
    taken = list_files(path, images.IMAGE_SUFFIXES | {".dng"})
    own = filter(Path.exists, list_files(source, images.IMAGE_SUFFIXES | {".dng"}))
    if set(map(identity, taken)) & set(map(identity, own)):
        raise VdenoiseError(f"{path} holds the input itself. Choose another place for the output.")
    if taken and not overwrite:
        raise already_there(taken[0])
