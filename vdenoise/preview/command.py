"""The `vdenoise run` command that goes with a preview, quoted for the shell."""

from __future__ import annotations

import os
import re
import shlex
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from vdenoise.errors import UsageError
from vdenoise.media.frames import Source
from vdenoise.media.images.sequences import is_pattern
from vdenoise.media.raw.reader import RawReader
from vdenoise.media.video.containers import muxer_for
from vdenoise.media.video.reader import video_file
from vdenoise.options import Options


def quoted(words: list[str], system: str = os.name) -> str:
    """Windows' two shells share double quotes, within which each still expands a variable."""
    if system != "nt":
        return shlex.join(words)

    def quote(word: str) -> str:
        if re.fullmatch(r"[\w.:/\\-]+", word):
            return word
        # Only PowerShell can hold these as text, and it does so in single quotes.
        if re.search(r'[$`"]|%.*%', word):
            return "'" + re.sub("(['\u2018\u2019])", r"\1\1", word) + "'"
        return '"' + re.sub(r"(\\+)$", r"\1\1", word) + '"'

    return " ".join(map(quote, words))


def _output_for(path: Path, source: Source) -> Path:
    if video := video_file(source):
        with suppress(UsageError):
            if not video.is_bare and muxer_for(path):
                return path.with_name(f"{path.stem}.denoised{path.suffix}")
        return path.with_name(f"{path.stem}.denoised.mkv")
    if path.is_dir():
        return path.with_name(f"{path.name}-denoised") if path.name not in ("", "..") else path / ".." / "denoised"
    if source.files != [path]:
        return path.with_name("denoised")
    output = path.with_name(f"{path.stem}.denoised{'.dng' if isinstance(source, RawReader) else path.suffix}")
    return output.with_name(output.name.replace("%", "_")) if is_pattern(output) else output


def command_start(path: Path, source: Source) -> str:
    """The paths are as the user gave them, since a page may be shown to others."""
    names = [str(each) for each in (path, _output_for(path, source))]
    return quoted(["vdenoise", "run", *(f".{os.sep}{name}" if name[0] == "-" else name for name in names)])


def offers_ten_bits(path: Path, source: Source) -> bool:
    """Whether `--depth 10` would be a gain, and the output that the command names can hold it."""
    return source.info.layout.bits == 8 and _output_for(path, source).suffix.lower() in (".mp4", ".mkv", ".mov")


def fixed_options(options: Options, settings: Path | None) -> str:
    """The options that are set, but for the preset, which the page chooses. Only a file can hold sampled noise."""
    words = replace(options, preset=None, overwrite=False).words()
    return quoted([*(["--settings", str(settings)] if settings else []), *words])
