"""Files that appear whole or not at all, and where cached ones live."""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vdenoise.errors import VdenoiseError


def cache_folder() -> Path:
    """Where downloads are kept: `VDENOISE_CACHE`, or `vdenoise` in the user's cache."""
    if chosen := os.environ.get("VDENOISE_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "vdenoise"


def is_first_time(what: str) -> bool:
    """True at the first call for `what` by this user, and whenever that cannot be remembered."""
    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
        (cache_folder() / f"told-{what}").touch(exist_ok=False)
    except FileExistsError:
        return False
    except OSError:
        return True
    return True


def natural_key(path: Path) -> list[int | str]:
    """A sort key under which frame2 comes before frame10."""
    return [int(part) if index % 2 else part.lower() for index, part in enumerate(re.split(r"(\d+)", str(path)))]


def visible_files(folder: Path, suffixes: frozenset[str], *, deep: bool = False) -> list[Path]:
    """The files of `folder` with one of the lower-case `suffixes`, in natural order, leaving out hidden ones."""
    found = folder.rglob("*") if deep else folder.iterdir()
    shown = (p for p in found if not any(part.startswith(".") for part in p.relative_to(folder).parts))
    return sorted((p for p in shown if p.suffix.lower() in suffixes and p.is_file()), key=natural_key)


def remove(path: Path) -> None:
    """Delete a file or a whole folder, if it is there."""
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def check_output(path: Path, *, overwrite: bool, source: Path | None = None) -> None:
    """Refuse, before any work, an output that cannot or must not be written."""
    if source is not None and path.exists() and source.exists() and path.samefile(source):
        raise VdenoiseError(f"{path} is the input itself. Choose another name for the output.")
    if path.exists() and not overwrite:
        raise VdenoiseError(f"{path} already exists. Pass --overwrite to replace it.")
    if not path.absolute().parent.is_dir():
        raise VdenoiseError(f"cannot write {path}: the folder {path.parent} does not exist.")
    if not os.access(path.absolute().parent, os.W_OK):
        raise VdenoiseError(f"cannot write {path}: the folder {path.parent} is read-only.")


@contextmanager
def atomic(path: Path, *, durable: bool = True, scratch: Path | None = None) -> Iterator[Path]:
    """Yield a hidden name with the same suffix, and move it to `path` if the block succeeds.

    On failure the partial file is removed and `path` is as it was. `durable` also survives a power cut.
    The hidden name is beside `path`, or in the folder `scratch` of the same file system.
    """
    partial = (scratch or path.parent) / f".{path.stem[:48]}.{os.getpid()}.part{path.suffix}"
    try:
        yield partial
        if durable and partial.is_file():
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        remove(partial)
