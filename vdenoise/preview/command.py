"""The `vdenoise run` command that goes with a preview, quoted for the shell."""

from __future__ import annotations

import os
import shlex
import subprocess
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path

from vdenoise.errors import UsageError
from vdenoise.media.frames import Source
from vdenoise.media.raw.reader import RawReader
from vdenoise.media.video.containers import muxer_for
from vdenoise.media.video.fields import video_file
from vdenoise.options import Options, flag_of


def _quoted(words: list[str]) -> str:
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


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
    """The paths are absolute, since the page does not know in which folder its command will be run."""
    return _quoted(["vdenoise", "run", str(path.absolute()), str(_output_for(path, source).absolute())])


def offers_ten_bits(path: Path, source: Source) -> bool:
    """Whether `--depth 10` would be a gain, and the output that the command names can hold it."""
    return source.info.layout.bits == 8 and _output_for(path, source).suffix.lower() in (".mp4", ".mkv", ".mov")


def fixed_options(options: Options) -> str:
    """The options that are set, but for the preset, which the page chooses."""
    words, defaults = [], Options()
    if options.weights and Path(options.weights).is_file():
        options = replace(options, weights=str(Path(options.weights).absolute()))
    for field in fields(options):
        if field.name != "preset" and (value := getattr(options, field.name)) != getattr(defaults, field.name):
            words.append(flag_of(field.name))
            words += [] if value is True else [f"{value:g}" if isinstance(value, float) else str(value)]
    return _quoted(words)
