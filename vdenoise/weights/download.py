"""Fetch a file once into the cache: whole, checked, or not at all."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable
from pathlib import Path

from vdenoise.errors import VdenoiseError
from vdenoise.files import atomic

Progress = Callable[[int, int | None], None]
"""Takes how much is done, and the total if it is known."""
_TIMEOUT_SECONDS = 8


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def download(
    url: str,
    target: Path,
    *,
    sha256: str = "",
    limit: int = 2**32,
    token: str | None = None,
    progress: Progress | None = None,
) -> Path:
    """`target`, fetched from `url` unless it is there with the right hash. Nothing is kept of a failure."""
    import http.client
    import urllib.request

    if target.is_file() and sha256 in ("", sha256 and sha256_of(target)):
        return target
    if os.environ.get("HF_HUB_OFFLINE", "").lower() in ("1", "true", "yes", "on"):
        raise VdenoiseError(f"cannot download {url}: HF_HUB_OFFLINE is set.")
    request = urllib.request.Request(url, headers={"User-Agent": "vdenoise"})
    if token:
        request.add_unredirected_header("Authorization", f"Bearer {token}")
    try:
        with urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS) as response:
            total, done, digest = int(response.headers.get("Content-Length") or 0) or None, 0, hashlib.sha256()
            target.parent.mkdir(parents=True, exist_ok=True)
            with atomic(target) as partial, partial.open("wb") as file:
                while chunk := response.read(2**18):
                    if max(done := done + len(chunk), total or 0) > limit:
                        raise VdenoiseError(f"{url} is larger than the {limit // 2**20} MB expected.")
                    file.write(chunk)
                    digest.update(chunk)
                    if progress:
                        progress(done, total)
                if total and done != total:
                    raise VdenoiseError(f"the download of {url} broke off after {done} of {total} bytes.")
                if sha256 not in ("", digest.hexdigest()):
                    raise VdenoiseError(
                        f"{url} has the SHA-256 {digest.hexdigest()}, not {sha256}, so it was discarded."
                    )
    except (OSError, http.client.HTTPException) as error:
        raise VdenoiseError(f"cannot download {url}: {getattr(error, 'reason', error)}.") from error
    return target
