"""The ffmpeg program, for the few things that PyAV cannot do."""

from __future__ import annotations

import subprocess
from pathlib import Path


def local(path: Path) -> str:
    """The name under which FFmpeg cannot take a path for a network address or another protocol."""
    return f"file:{path.absolute()}"


def run_ffmpeg(*arguments: object, feed: bytes = b"", folder: Path | None = None) -> subprocess.CompletedProcess[bytes]:
    import imageio_ffmpeg

    command = [imageio_ffmpeg.get_ffmpeg_exe(), "-hide_banner", "-y", *map(str, arguments)]
    return subprocess.run(command, input=feed, cwd=folder, capture_output=True, check=False)
