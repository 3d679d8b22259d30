"""weights.toml: every set of weights that has a name."""

from __future__ import annotations

import tomllib
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal

from vdenoise.errors import UsageError, require_choice

_HERE = Path(__file__).parent
BUNDLED = _HERE / "bundled"
_DETECTORS = "detector"
_PERCEPTUAL = "perceptual"


@dataclass(frozen=True)
class Entry:
    model: str
    name: str
    about: str
    licence: str
    source: Literal["bundled", "url", "huggingface", "manual"]
    location: str
    """A bundled file's name, an address, or `owner/repo/file`."""
    sha256: str = ""
    data: str = ""
    command: str = ""
    measured: str = ""

    @property
    def bundled_path(self) -> Path:
        return BUNDLED / self.location


@cache
def _tables() -> dict[str, Any]:
    # The file is copied into the package when a wheel is built; in a checkout it is at the top.
    path = next(p for p in (_HERE / "weights.toml", _HERE.parents[1] / "weights.toml") if p.exists())
    return tomllib.loads(path.read_text(encoding="utf-8"))


@cache
def manifest() -> dict[str, dict[str, Entry]]:
    """Entries by model and name. A model's first entry is its default, and the first model is the default one."""
    return {
        model: {name: Entry(model, name, **keys) for name, keys in named.items()}
        for model, named in _tables().items()
        if model not in (_DETECTORS, _PERCEPTUAL)
    }


def default_entry() -> Entry:
    return next(iter(next(iter(manifest().values())).values()))


def detectors() -> dict[str, Entry]:
    return {name: Entry(_DETECTORS, name, **keys) for name, keys in _tables()[_DETECTORS].items()}


def perceptual_networks() -> dict[str, Entry]:
    return {name: Entry(_PERCEPTUAL, name, **keys) for name, keys in _tables()[_PERCEPTUAL].items()}


def find_entry(model: str | None, name: str | None) -> Entry | None:
    """The named entry, or None if there is no such name. Without `model`, the name must say which it is."""
    entries = manifest()
    if model is not None:
        require_choice("model", model, entries)
    own = entries[model or next(iter(entries))]
    if name is None or name in own:
        return own[name or next(iter(own))]
    owners = [owner for owner, named in entries.items() if name in named]
    if owners and (model or len(owners) > 1):
        raise UsageError(f"the weights '{name}' are for --model {' or --model '.join(owners)}.")
    return entries[owners[0]][name] if owners else None
