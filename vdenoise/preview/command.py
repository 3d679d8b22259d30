"""The `vdenoise run` command that goes with a preview, quoted for the shell."""

from __future__ import annotations

import os
import shlex
import subprocess
from contextlib import suppress
from dataclasses import fields
from pathlib import Path

from vdenoise.errors import UsageError
from vdenoise.jobs.options import Options, flag_of
from vdenoise.media.frames import Source
from vdenoise.media.raw.reader import RawReader
from vdenoise.media.video.containers import muxer_for
from vdenoise.media.video.fields import video_file


def _quoted(words: list[str]) -> str:
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def _as_argument(path: Path) -> str:
    return f".{os.sep}{path}" if str(path).startswith("-") else str(path)


def _output_for(path: Path, source: Source) -> Path:
    if video := video_file(source):
        with suppress(UsageError):
            if not video.is_bare and muxer_for(path):
                return path.with_name(f"{path.stem}.denoised{path.suffix}")
        return path.with_name(f"{path.stem}.denoised.mkv")
    if path.is_dir():
        folder = path if path.name not in ("", "..") else path.resolve()
        return folder.with_name(f"{folder.name}-denoised")
    if source.files != [path]:
        return path.with_name("denoised")
    return path.with_name(f"{path.stem}.denoised{'.dng' if isinstance(source, RawReader) else path.suffix}")


def command_start(path: Path, source: Source) -> str:
    return _quoted(["vdenoise", "run", _as_argument(path), _as_argument(_output_for(path, source))])


def fixed_options(options: Options) -> str:
    """The options that are set, but for the preset, which the page chooses."""
    words, defaults = [], Options()
    for field in fields(options):
        if field.name != "preset" and (value := getattr(options, field.name)) != getattr(defaults, field.name):
            words.append(flag_of(field.name))
            words += [] if value is True else [f"{value:g}" if isinstance(value, float) else str(value)]
    return _quoted(words)
