"""Put many files into a folder that exists, all of them or none. Whatever else the folder holds stays.

The files are written to a hidden folder inside it, and then moved, with a list of the moves on disk. While that list
is there, the moves can be undone, by this run or by the next.
"""

from __future__ import annotations

import json
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from vdenoise.files import already_there, atomic, give_name, keep_permissions, remove

_STAGING = ".vdenoise-incoming"


def _staging(folder: Path, pattern: Path | None) -> Path:
    """Runs with different patterns may fill one folder at once."""
    own = folder / f"{_STAGING}-{zlib.crc32(os.fsencode(pattern.name if pattern else '')):08x}"
    return folder / _STAGING if (folder / _STAGING).exists() else own


def _mark(file: Path) -> list[int]:
    """By this a file that we moved is told from one that the user has put in its place since."""
    status = file.stat()
    return [status.st_size, status.st_mtime_ns]


@contextmanager
def filling(
    folder: Path, pattern: Path | None, *, overwrite: bool, outdated: Callable[[], list[Path]]
) -> Iterator[Path]:
    """Yields the name of a new folder, whose files go into `folder` if the block succeeds.

    `outdated` lists the files that go even if no new one has their name, which also needs `overwrite`.
    """
    undo_filling(folder, pattern)
    new, old, moves = (_staging(folder, pattern) / name for name in ("new", "old", "moves.json"))
    try:
        old.mkdir(parents=True)
        yield new
        files = sorted(new.iterdir())
        replaced = sorted({*outdated(), *(path for file in files if os.path.lexists(path := folder / file.name))})
        if replaced and not overwrite:
            raise already_there(replaced[0])
        with atomic(moves) as partial:
            partial.write_text(json.dumps({file.name: _mark(file) for file in files}))
        for path in replaced:
            keep_permissions(path, new / path.name)
            path.replace(old / path.name)
        for file in files:
            give_name(file, folder / file.name, overwrite=False)
        moves.unlink()
    finally:
        undo_filling(folder, pattern)


def undo_filling(folder: Path, pattern: Path | None) -> None:
    """Take back the moves of a run that was stopped among them."""
    staging = _staging(folder, pattern)
    if (moves := staging / "moves.json").exists():
        with suppress(ValueError, AttributeError):
            for name, mark in json.loads(moves.read_text()).items():
                if (path := folder / Path(name).name).is_file() and _mark(path) == mark:
                    path.unlink()
        for file in (staging / "old").iterdir():
            if not os.path.lexists(folder / file.name):
                file.replace(folder / file.name)
    if staging.exists():
        remove(staging)


def has_unfinished_moves(folder: Path, pattern: Path | None) -> bool:
    return _staging(folder, pattern).exists()
