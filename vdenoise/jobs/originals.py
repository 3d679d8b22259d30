"""The files that a job reads: it must never write to them, and knows them by their content."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping
from functools import lru_cache
from pathlib import Path

from vdenoise.errors import VdenoiseError
from vdenoise.files import identity

_PIECES = 1024
_PIECE_BYTES = 2**18
"""A file of more than these 256 MiB is known by its length and so many pieces, which are spread evenly."""


def content_digest(file: Path) -> str:
    status = file.stat()
    return _digest(file.absolute(), status.st_size, (status.st_ino, status.st_mtime_ns, status.st_ctime_ns))


@lru_cache(maxsize=2**18)
def _digest(file: Path, size: int, version: tuple[int, ...]) -> str:
    digest = hashlib.sha256(str(size).encode())
    with file.open("rb") as opened:
        for start in [*range(0, size, max(_PIECE_BYTES, size // _PIECES)), max(0, size - _PIECE_BYTES)]:
            opened.seek(start)
            digest.update(opened.read(_PIECE_BYTES))
    return digest.hexdigest()[:32]


class Original:
    def __init__(self, files: list[Path]) -> None:
        self.files = files
        self.numbers = {file: number for number, file in enumerate(files)}

    def _mark(self, number: int) -> str:
        """The names of a sequence's files count too, since the output may have them."""
        file = self.files[number]
        return content_digest(file) + (f" {file.name}" if len(self.files) > 1 else "")

    def note(self, origin: Path | None, marks: dict[str, str]) -> None:
        """Add the file that a frame comes from to `marks`, under its number. The frames of a video name none."""
        number = self.numbers.get(origin, 0) if origin else 0
        if self.files and str(number) not in marks:
            marks[str(number)] = self._mark(number)

    def first_changed(self, marks: Mapping[str, str]) -> Path | None:
        for number, mark in marks.items():
            file = self.files[int(number)]
            if not file.is_file() or self._mark(int(number)) != mark:
                return file
        return None

    def refuse_to_replace(self, paths: Iterable[Path]) -> None:
        own = set(map(identity, self.files))
        for path in paths:
            if path.exists() and identity(path) in own:
                raise VdenoiseError(f"{path} is a part of the input itself. Choose another name for the output.")
