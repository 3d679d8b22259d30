"""Unpack a downloaded archive without trusting it."""

from __future__ import annotations

import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO

from vdenoise.errors import VdenoiseError
from vdenoise.files import atomic

Member = tuple[str, int, Callable[[], IO[bytes] | None]]


def _members(archive: Path) -> Iterator[Member]:
    """The regular files: links and devices are never made."""
    if zipfile.is_zipfile(archive):
        with zipfile.ZipFile(archive) as zipped:
            yield from ((m.filename, m.file_size, partial(zipped.open, m)) for m in zipped.infolist() if not m.is_dir())
    else:
        with tarfile.open(archive) as tarred:
            yield from ((m.name, m.size, partial(tarred.extractfile, m)) for m in tarred if m.isfile())


def unpack(archive: Path, folder: Path, limit: int) -> None:
    """Make `folder`, whole or not at all, from at most `limit` bytes of files that all lie inside it."""
    try:
        with atomic(folder) as draft:
            draft.mkdir()
            for name, size, reader in _members(archive):
                path = PurePosixPath(name.replace("\\", "/"))
                if path.is_absolute() or ".." in path.parts or ":" in name:
                    raise VdenoiseError(f"{archive.name} is unsafe: {name} would land outside its folder.")
                if (limit := limit - size) < 0:
                    raise VdenoiseError(f"{archive.name} unpacks to more than the size expected of it.")
                (target := draft.joinpath(*path.parts)).parent.mkdir(parents=True, exist_ok=True)
                if source := reader():
                    with source, target.open("wb") as file:
                        shutil.copyfileobj(source, file)
    except (tarfile.TarError, zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise VdenoiseError(f"{archive.name} is not a readable archive: {error}") from error
