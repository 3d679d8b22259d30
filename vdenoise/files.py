"""Files that appear whole or not at all, and where cached ones live."""

from __future__ import annotations

import os
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from vdenoise.errors import Notify, VdenoiseError, ignore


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


def visible_files(folder: Path, suffixes: frozenset[str], *, deep: bool = False, notify: Notify = ignore) -> list[Path]:
    """The files of `folder` with one of the lower-case `suffixes`, in natural order, leaving out hidden ones.

    With `deep`, linked folders are followed too, unless they lead back to a folder that they lie in.
    """

    def within(inner: Path, above: frozenset[Path]) -> Iterator[Path]:
        for path in inner.iterdir():
            if path.name.startswith("."):
                continue
            if path.is_file():
                yield path
            elif not path.exists():
                notify(f"{path} is a link that leads nowhere, and is left out.")
            elif deep and path.is_dir() and path.resolve() not in above:
                try:
                    yield from within(path, above | {path.resolve()})
                except PermissionError:
                    notify(f"the folder {path} cannot be read, and is left out.")

    found = within(folder, frozenset([folder.resolve()]))
    return sorted((path for path in found if path.suffix.lower() in suffixes), key=natural_key)


def identity(path: Path) -> tuple[int, int]:
    """The same for all names of one file, through links and whatever their case."""
    status = path.stat()
    return status.st_dev, status.st_ino


def shortened(name: str, most_bytes: int) -> str:
    """File systems limit the bytes of a name, and one character can take four."""
    while len(os.fsencode(name)) > most_bytes:
        name = name[:-1]
    return name


def remove(path: Path) -> None:
    """Delete a file or a whole folder, if it is there."""
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def already_there(path: Path) -> VdenoiseError:
    return VdenoiseError(f"{path} already exists. Pass --overwrite to replace it.")


def keep_permissions(old: Path, new: Path) -> None:
    """Those who could not read a file cannot read what replaces it."""
    if not (old.is_file() and new.is_file()):
        return
    status = old.stat()
    # Not every file system has owners and modes, and only root can give a file away.
    for owner in (-1, status.st_uid) if sys.platform != "win32" else ():
        with suppress(OSError):
            os.chown(new, owner, status.st_gid)
    with suppress(OSError):
        shutil.copymode(old, new)


def give_name(file: Path, name: Path, *, overwrite: bool) -> None:
    """Rename `file` within its file system. Without `overwrite`, whatever has appeared under `name` stays."""
    if not overwrite and file.is_file():
        try:
            # Unlike renaming, linking never replaces. Some file systems have no links.
            os.link(file, name)
        except FileExistsError:
            raise already_there(name) from None
        except OSError:
            pass
        else:
            file.unlink()
            return
    if not overwrite and os.path.lexists(name):
        raise already_there(name)
    keep_permissions(name, file)
    file.replace(name)


def check_output(path: Path, *, overwrite: bool, source: Path | None = None) -> None:
    """Refuse, before any work, an output that cannot or must not be written."""
    if source is not None and path.exists() and source.exists() and path.samefile(source):
        raise VdenoiseError(f"{path} is the input itself. Choose another name for the output.")
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise VdenoiseError(
            f"{path} is a pipe or a device, and not a file. Name - as the output to pipe Y4M from stdout."
        )
    if os.path.lexists(path) and not overwrite:
        raise already_there(path)
    if not path.absolute().parent.is_dir():
        raise VdenoiseError(f"cannot write {path}: the folder {path.parent} does not exist.")
    if not os.access(path.absolute().parent, os.W_OK):
        raise VdenoiseError(f"cannot write {path}: the folder {path.parent} is read-only.")


@contextmanager
def atomic(path: Path, *, durable: bool = True, scratch: Path | None = None, overwrite: bool = True) -> Iterator[Path]:
    """Yield a hidden name with the same suffix, and move it to `path` if the block succeeds.

    On failure the partial file is removed and `path` is as it was. `durable` also survives a power cut.
    The hidden name is beside `path`, or in the folder `scratch` of the same file system.
    """
    partial = (scratch or path.parent) / f".{shortened(path.stem, 96)}.{os.getpid()}.part{path.suffix}"
    try:
        yield partial
        if durable and partial.is_file():
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
        give_name(partial, path, overwrite=overwrite)
    finally:
        remove(partial)
