"""The files that a job reads: it must never write to them, and must notice if anything else does."""

from __future__ import annotations

import hashlib
import uuid
from collections.abc import Iterable
from pathlib import Path

from vdenoise.errors import VdenoiseError
from vdenoise.files import identity


class Original:
    def __init__(self, files: list[Path]) -> None:
        self.files, self.identities = files, list(map(identity, files))
        self.fingerprint = _fingerprint(files) if files else uuid.uuid4().hex

    def has_changed(self) -> bool:
        try:
            now = list(map(identity, self.files))
            return bool(self.files) and (now, _fingerprint(self.files)) != (self.identities, self.fingerprint)
        except OSError:
            return True

    def refuse_to_replace(self, paths: Iterable[Path]) -> None:
        own = set(self.identities)
        for path in paths:
            if path.exists() and identity(path) in own:
                raise VdenoiseError(f"{path} is a part of the input itself. Choose another name for the output.")


def _fingerprint(files: list[Path]) -> str:
    """Names, sizes, dates, and the first and last megabyte: cheap on a film, and enough to notice a change."""
    digest = hashlib.sha256(
        repr([(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files]).encode()
    )
    with files[0].open("rb") as first, files[-1].open("rb") as last:
        last.seek(max(0, files[-1].stat().st_size - 2**20))
        digest.update(first.read(2**20) + last.read())
    return digest.hexdigest()
