"""Settings files: options in TOML, under the names of their flags."""

from __future__ import annotations

import os
from dataclasses import asdict, is_dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import tomli_w

from vdenoise.errors import UsageError
from vdenoise.files import atomic
from vdenoise.options import Options, Scope, declarations, kinds
from vdenoise.options.values import Size
from vdenoise.toml_files import Table, read_table

FORMAT_VERSION = 1
_ALTERNATIVES = ({"preset", "weights", "model"}, {"noise_sample", "sampled_noise"}, {"end", "duration"})
"""A flag for one of each set overrides all of that set in a file."""


def with_settings(path: Path, given: dict[str, Any]) -> Options:
    """The options in the file `path`, where `given` does not override them."""
    table = {key.replace("-", "_"): value for key, value in read_table(path, FORMAT_VERSION).items()}
    if not isinstance(table.pop("format_version", FORMAT_VERSION), int):
        raise UsageError(f"in {path}, 'format_version' must be a whole number.")
    for key, value in table.items():
        if key not in declarations():
            raise UsageError(f"{path} has the unknown key '{key}'. The keys are the options of `vdenoise run`.")
        try:
            declarations()[key].checked(key, kinds()[key], value)
        except UsageError as error:
            raise UsageError(f"in {path}, '{key}' is wrong: {error}") from None
    if isinstance(weights := table.get("weights"), str) and (path.parent / weights).is_file():
        table["weights"] = str(path.parent / weights)
    overridden = {name for names in _ALTERNATIVES if names & given.keys() for name in names}
    return Options(**{key: value for key, value in table.items() if key not in overridden} | given)


def save_settings(options: Options, path: Path) -> None:
    """Write the options that shape the result and suit other clips too."""
    given = options.given(Scope.PICTURE, Scope.READING, Scope.WRITING)
    table: Table = {name: _plain(value) for name, value in given.items() if not declarations()[name].of_one_clip}
    if options.weights and Path(options.weights).is_file():
        table["weights"] = Path(os.path.relpath(options.weights, path.parent)).as_posix()
    text = tomli_w.dumps({"format_version": FORMAT_VERSION, **table})
    # The same command must be able to run again, to carry on.
    if path.is_file() and path.read_bytes() == text.encode():
        return
    with atomic(path, overwrite=options.overwrite) as partial:
        partial.write_bytes(text.encode())


def _plain(value: Any) -> Any:
    if isinstance(value, Fraction | Size):
        return str(value)
    if isinstance(value, tuple):
        return [asdict(item) if is_dataclass(item) and not isinstance(item, type) else item for item in value]
    return value
