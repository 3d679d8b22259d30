"""Fetch a file once into the cache. It gets its name only when it is whole and checked."""

from __future__ import annotations

import hashlib
import os
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from pathlib import Path

from vdenoise.errors import VdenoiseError
from vdenoise.files import shortened

Progress = Callable[[int, int | None], None]
"""Takes how much is done, and the total if it is known."""
_TIMEOUT_SECONDS = 20
_PAUSES = (0.2, 1, 3)
"""In seconds, before each further try that follows one which brought nothing."""
_MOST_TRIES = 50
_PASSING_STATUSES = (408, 416, 429, 500, 502, 503, 504)


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class _Transfer:
    """What has arrived stays in a hidden file, from which a later try, or a later run, carries on."""

    def __init__(self, url: str, target: Path) -> None:
        self.url = url
        self.data = target.with_name(f".{shortened(target.name, 200)}.download")
        self.version = self.data.with_suffix(".version")
        """Holds the server's ETag or date, by which it tells whether it still has the same file."""

    @property
    def kept(self) -> int:
        return self.data.stat().st_size if self.data.exists() and self.version.exists() else 0

    def discard(self) -> None:
        self.data.unlink(missing_ok=True)
        self.version.unlink(missing_ok=True)

    def carry_on(self, limit: int, token: str | None, progress: Progress | None) -> None:
        import ssl
        import urllib.request

        import truststore

        request = urllib.request.Request(self.url, headers={"User-Agent": "vdenoise"})
        if token:
            request.add_unredirected_header("Authorization", f"Bearer {token}")
        if self.kept:
            request.add_header("Range", f"bytes={self.kept}-")
            request.add_header("If-Range", self.version.read_text())
        # The system's own certificates, which python.org's builds for the Mac do not otherwise use.
        certificates = truststore.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        with urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS, context=certificates) as response:
            if response.status != 206:
                self.discard()
                self.data.parent.mkdir(parents=True, exist_ok=True)
                tag = response.headers.get("ETag", "W/")
                if version := response.headers.get("Last-Modified") if tag.startswith("W/") else tag:
                    self.version.write_text(version)
            done = self.kept
            length = int(response.headers.get("Content-Length") or 0)
            total = done + length if length else None
            with self.data.open("ab") as file:
                while chunk := response.read1(2**18):
                    if max(done := done + len(chunk), total or 0) > limit:
                        raise VdenoiseError(f"{self.url} is larger than the {limit // 2**20} MB expected.")
                    file.write(chunk)
                    if progress:
                        progress(done, total)
        if total and done != total:
            raise ConnectionError(f"it broke off after {done} of {total} bytes")

    def finish(self, limit: int, token: str | None, progress: Progress | None) -> None:
        from http.client import HTTPException
        from urllib.error import HTTPError

        pauses = iter(_PAUSES)
        for tries in count(1):
            before = self.kept
            try:
                self.carry_on(limit, token, progress)
                return
            except (OSError, HTTPException) as error:
                if isinstance(error, HTTPError):
                    error.close()
                    if error.code == 416:
                        self.discard()
                may_pass = not isinstance(error, HTTPError) or error.code in _PASSING_STATUSES
                pauses = iter(_PAUSES) if self.kept > before else pauses
                if not may_pass or tries == _MOST_TRIES or (pause := next(pauses, None)) is None:
                    advice = " The same command carries on from there." if self.kept else ""
                    raise VdenoiseError(
                        f"cannot download {self.url}: {getattr(error, 'reason', error)}.{advice}"
                    ) from error
                time.sleep(pause)


def download(
    url: str,
    target: Path,
    *,
    sha256: str = "",
    limit: int = 2**32,
    token: str | None = None,
    progress: Progress | None = None,
) -> Path:
    """`target`, fetched from `url` unless it is there with the right hash."""
    from filelock import FileLock

    if target.is_file() and sha256 in ("", sha256 and sha256_of(target)):
        return target
    if os.environ.get("HF_HUB_OFFLINE", "").lower() in ("1", "true", "yes", "on"):
        raise VdenoiseError(f"cannot download {url}: HF_HUB_OFFLINE is set.")
    transfer = _Transfer(url, target)
    was_there = target.exists()
    target.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(transfer.data.with_suffix(".lock"))
    try:
        with lock:
            # Another process may have fetched it meanwhile.
            if was_there or not target.exists():
                _fetch(transfer, target, sha256, limit, token, progress)
    finally:
        with suppress(OSError):
            Path(lock.lock_file).unlink()
    return target


def _fetch(
    transfer: _Transfer, target: Path, sha256: str, limit: int, token: str | None, progress: Progress | None
) -> None:
    try:
        transfer.finish(limit, token, progress)
        if sha256 and sha256 != (found := sha256_of(transfer.data)):
            transfer.discard()
            raise VdenoiseError(f"{transfer.url} has the SHA-256 {found}, not {sha256}, so it was discarded.")
        transfer.data.replace(target)
    finally:
        if not transfer.kept:
            transfer.discard()
