"""The TOML files that users write: recipes and settings. A mistake names its file, its key and its cause."""

from __future__ import annotations

import json
import tomllib
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from vdenoise.errors import UsageError, VdenoiseError

if TYPE_CHECKING:
    from pydantic_core import ErrorDetails

Record = TypeVar("Record")
Table = dict[str, Any]

_WANTED = {
    "int_type": "a whole number",
    "int_parsing": "a whole number",
    "int_from_float": "a whole number",
    "float_type": "a number",
    "float_parsing": "a number",
    "bool_parsing": "true or false",
    "path_type": "a path",
    "finite_number": "a finite number",
    "string_type": "text",
    "bool_type": "true or false",
    "tuple_type": "a list",
    "dict_type": "a table",
    "dataclass_type": "a table",
    "literal_error": "{expected}",
    "greater_than": "above {gt:g}",
    "greater_than_equal": "{ge:g} or more",
    "less_than": "below {lt:g}",
    "less_than_equal": "{le:g} at most",
}
"""By pydantic's name for each mistake."""


def read_table(path: Path, newest_version: int) -> Table:
    data = path.read_bytes()
    try:
        table = tomllib.loads("\n".join(data.decode(json.detect_encoding(data)).splitlines()))
    except UnicodeDecodeError as error:
        raise VdenoiseError(f"{path} is not UTF-8 text (byte {error.start}). Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise VdenoiseError(f"{path} is not valid TOML: {error}.") from error
    if isinstance(version := table.get("format_version"), int) and version > newest_version:
        raise VdenoiseError(f"{path} has format version {version}, which needs a newer vdenoise.")
    return table


def record_from(kind: type[Record], table: Table, source: str) -> Record:
    """The dataclass `kind` with the values of `table`, which are checked against its annotations."""
    from pydantic import TypeAdapter, ValidationError

    try:
        # Strictness refuses text for a number. Only from JSON does it take a list for a tuple.
        return TypeAdapter(kind).validate_json(json.dumps(table, default=str), strict=True, extra="forbid")
    except ValidationError as error:
        mistake = error.errors()[0]
        key = next(part for part in reversed(mistake["loc"]) if isinstance(part, str))
        if mistake["type"] != "unexpected_keyword_argument":
            raise UsageError(f"in {source}, '{key}' {cause_of(mistake)}.") from error
        known = f" The keys are: {', '.join(item.name for item in fields(kind))}."  # type: ignore[arg-type]
        raise UsageError(f"{source} has the unknown key '{key}'.{known if len(mistake['loc']) == 1 else ''}") from error


def cause_of(mistake: ErrorDetails) -> str:
    """The rest of a sentence that starts with the name of what has the wrong value."""
    if mistake["type"] == "missing":
        return "is missing"
    if wanted := _WANTED.get(mistake["type"]):
        return f"must be {wanted.format(**mistake.get('ctx', {}))}, not {mistake['input']!r}"
    return f"is wrong: {mistake['msg'].removeprefix('Value error, ').rstrip('.')}"
