"""Sequences of image files: a folder, a numbered pattern, a TIFF stack or a single image."""

from __future__ import annotations

import io
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

import numpy as np
import tifffile

from vdenoise.errors import Notify, VdenoiseError, ignore
from vdenoise.files import visible_files
from vdenoise.media.frames import EncodedFrame, Frame, IntraEncoder
from vdenoise.media.images import exr
from vdenoise.media.images import files as images
from vdenoise.media.images.metadata import Portable
from vdenoise.media.images.tiff import tags_of, write_page

_NUMBER = re.compile(r"%(0\d+)?d(?![a-z]{2})")
"""The `%d` of 100%done.png begins a word, and is no number."""


def is_pattern(path: Path) -> bool:
    """Whether a name such as `f%04d.png` stands for many files. A file that really has the name is not a pattern."""
    return bool(_NUMBER.search(path.stem)) and not path.exists()


def numbered(pattern: Path, number: int) -> str:
    return _NUMBER.sub(lambda match: f"{number:{match[1] or ''}d}", pattern.name, count=1)


def _matcher(pattern: Path) -> re.Pattern[str]:
    before, _, after = _NUMBER.split(pattern.name, maxsplit=1)
    return re.compile(rf"{re.escape(before)}(\d+){re.escape(after)}")


def frame_numbers(files: list[Path]) -> list[int]:
    """The one number in which the files' names differ, or the last in the name of a single file. Empty if none does."""
    found = [list(map(int, re.findall(r"\d+", file.stem))) for file in files]
    if len(set(map(len, found))) != 1 or not found[0]:
        return []
    columns = [list(column) for column in zip(*found, strict=True)]
    varying = [column for column in columns if len(set(column)) > 1] or columns[-1:]
    return varying[0] if len(varying) == 1 and all(a < b for a, b in pairwise(varying[0])) else []


def pattern_files(pattern: Path) -> list[Path]:
    """The files that `pattern` would write itself. Reading it also takes numbers of other lengths."""
    names = (
        (file, _matcher(pattern).fullmatch(file.name))
        for file in list_files(pattern, frozenset([pattern.suffix.lower()]))
    )
    return [file for file, match in names if match and numbered(pattern, int(match[1])) == file.name]


def list_files(path: Path, suffixes: frozenset[str]) -> list[Path]:
    """The files with one of `suffixes` that `path` names, in natural order."""
    if path.is_dir():
        return visible_files(path, suffixes)
    if path.suffix.lower() not in suffixes:
        return []
    if not is_pattern(path):
        return [path]
    found = visible_files(path.parent, suffixes) if path.parent.is_dir() else []
    return [file for file in found if _matcher(path).fullmatch(file.name)]


class SequenceReader:
    """A `Source` of images. Frame n has the time n."""

    def __init__(self, files: list[Path], rate: Fraction = Fraction(25), notify: Notify = ignore) -> None:
        self.files = files
        headers = [images.header(file) for file in files]
        width, height, pages, aspect = headers[0]
        for file, (other_width, other_height, *_) in zip(files, headers, strict=True):
            if (other_width, other_height) != (width, height):
                raise VdenoiseError(f"{file} is {other_width}x{other_height}, but {files[0].name} is {width}x{height}.")
        # In a folder, further pages are thumbnails more often than frames.
        self.pages = [(files[0], page) for page in range(pages)] if len(files) == 1 else [(f, 0) for f in files]
        self.canvas: exr.Window | None = None
        self.overscan: tuple[slice, slice] | None = None
        """Where the frame lies in the picture, if there are pixels beyond its edge."""
        if files[0].suffix.lower() == ".exr":
            self.canvas = exr.canvas_of(files)
            colour = exr.colour_of(files[0])
            height, width = self.canvas.size
            self.overscan = None if self.canvas == colour.display else colour.display.within(self.canvas)
            if colour.others:
                notify(f"of {files[0].name}, {', '.join(colour.channels[:3])} are denoised, and no other channel.")
        info = images.still_info(width, height, images.read_image(files[0], 0, self.canvas)[1], rate)
        self.info = replace(
            info, frames=len(self.pages), pixel_aspect=aspect, display_matrix=Portable.of(files[0]).display_matrix()
        )

    def frames(self, start: int | None = None) -> Iterator[Frame]:
        for number in range(start or 0, len(self.pages)):
            file, page = self.pages[number]
            frame, layout = images.read_image(file, page, self.canvas)
            own = self.info.layout
            if layout.colour != own.colour or (layout.bits == 32) != (own.bits == 32):
                raise VdenoiseError(f"{file} is {layout.bits}-bit {layout.colour}, unlike {self.files[0].name}.")
            # Optimisers drop the alpha of a picture that happens to be opaque.
            alpha = frame.alpha or (lambda: np.ones((self.info.height, self.info.width), np.float32))
            yield replace(frame, pts=number, alpha=alpha if own.alpha else None)

    def timeline(self) -> list[int]:
        return list(range(len(self.pages)))


class FilesWriter:
    """A `Sink` that makes a folder of files.

    `code` gives a frame's file. It is named by `pattern` and the next of `numbers`; without a pattern, after
    the file that the frame came from, with the ending `suffix` if there is one.
    """

    def __init__(
        self,
        code: Callable[[Frame, str], bytes],
        pattern: Path | None,
        suffix: str | None,
        numbers: Iterable[int] = range(1, sys.maxsize),
    ) -> None:
        self.code, self.pattern, self.suffix, self.numbers = code, pattern, suffix, numbers

    def encoder(self) -> IntraEncoder:
        return IntraEncoder(self._code)

    def _code(self, frame: Frame) -> EncodedFrame:
        name = self.pattern or frame.origin
        assert name is not None
        name = name if self.pattern or not self.suffix else name.with_suffix(self.suffix)
        return EncodedFrame(
            self.code(frame, name.suffix.lower()), frame.pts, frame.duration, extra=bytes(Path(name.name))
        )

    def write(self, coded: Callable[[], Iterator[EncodedFrame]], path: Path) -> None:
        path.mkdir()
        for number, item in zip(self.numbers, coded(), strict=False):
            name = numbered(self.pattern, number) if self.pattern else os.fsdecode(item.extra)
            (path / name).write_bytes(item.data)

    def count(self, path: Path) -> int:
        return len(list(path.iterdir()))


class ImageWriter:
    """A `Sink` for one file: a single image, or a TIFF with a page for each frame."""

    def __init__(self, code: Callable[[Frame, str], bytes], suffix: str) -> None:
        self.code, self.suffix = code, suffix

    def encoder(self) -> IntraEncoder:
        return IntraEncoder(lambda frame: EncodedFrame(self.code(frame, self.suffix), frame.pts, frame.duration))

    def write(self, coded: Callable[[], Iterator[EncodedFrame]], path: Path) -> None:
        sizes = [len(item.data) for item in coded()]
        if len(sizes) == 1:
            path.write_bytes(next(coded()).data)
            return
        with tifffile.TiffWriter(path, bigtiff=sum(sizes) > 2**31, byteorder="<") as stack:
            for item in coded():
                with tifffile.TiffFile(io.BytesIO(item.data)) as single:
                    write_page(stack, np.atleast_3d(single.asarray(0)), tags_of(single.pages.first, "<"))

    def count(self, path: Path) -> int:
        return images.header(path).pages if self.suffix in images.TIFF else int(path.stat().st_size > 0)
