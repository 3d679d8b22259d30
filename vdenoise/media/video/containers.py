"""Output containers: which one a name means, and how each must be asked to behave."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import av
from av.container import OutputContainer

from vdenoise.errors import UsageError

QUICKTIME = ("mp4", "mov", "ipod", "3gp")
WITH_SIDE_DATA = (*QUICKTIME, "matroska", "webm")
"""They can hold a crop, a projection and the like."""
ONE_RATE = ("avi", "mxf", "dv")
"""They store no times, so each stream plays straight through from the start."""
_AUDIO_ONLY = (".mp3", ".flac", ".m4a", ".aiff")
"""Their muxers take a video stream, but only as cover art."""
_MUXERS = {".ps": "vob", ".m4v": "mp4", ".qt": "mov"}


class _Named(io.BytesIO):
    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name


def muxer_for(path: Path) -> str:
    """FFmpeg's name for the container that `path` is named as."""
    suffix = path.suffix.lower()
    with suppress(ValueError), av.open(_Named(f"video{suffix}"), "w", _MUXERS.get(suffix)) as container:
        if container.default_video_codec != "none" and not container.format.no_file and suffix not in _AUDIO_ONLY:
            return container.format.name
    raise UsageError(f"cannot tell a video format from the name {path.name}. End it in .mp4, .mkv, .mov or .webm.")


def muxer_options(muxer: str) -> dict[str, str]:
    """Keep muxers from moving the timestamps."""
    fixed = {"avoid_negative_ts": "disabled"}
    if muxer in ("vob", "mpeg"):
        return {"preload": "0"}
    return fixed if muxer in ("matroska", "webm") else {"mpegts_copyts": "1"} if muxer == "mpegts" else {}


def open_output(file: str | io.BytesIO, muxer: str, options: dict[str, str] | None = None) -> OutputContainer:
    """A tag that is no UTF-8 keeps its bytes."""
    return av.open(file, "w", muxer, container_options=options, metadata_errors="surrogateescape")


@contextmanager
def trial_output(muxer: str) -> Iterator[OutputContainer]:
    """A container in memory, to try streams on."""
    container = open_output(io.BytesIO(), muxer)
    try:
        yield container
    finally:
        # Some muxers refuse to finish a file that has no frames.
        with suppress(av.FFmpegError):
            container.close()
