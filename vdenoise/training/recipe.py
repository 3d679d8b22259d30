"""A training recipe: a TOML file in which every key is optional."""

from __future__ import annotations

import codecs
import math
import sys
import tomllib
from dataclasses import dataclass, field, fields, replace
from importlib import resources
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin, get_type_hints

from vdenoise.errors import UsageError, VdenoiseError

FORMAT_VERSION = 1
_SHIPPED = resources.files("vdenoise.training") / "recipes"


@dataclass(frozen=True)
class Phase:
    """The shape of batches from `start` (a share of the run) on."""

    start: float = 0.0
    batch: int = 8
    frames: int = 3
    """Frames scored in each sample; the model's context comes on top."""
    crop: int = 64
    """In pixels of the picture."""


@dataclass(frozen=True)
class Recipe:
    """docs/training.md describes each key."""

    format_version: int = FORMAT_VERSION
    model: str = "swift"
    config: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    init: str = ""
    noise: str = "mix"
    objective: Literal["balanced", "paper"] = "balanced"
    harm: float = 0.0
    teacher: str = ""
    vgg: str = ""
    teach_flow: float = 0.0
    flow_weights: str = ""
    steps: int = 20_000
    minutes: float = 0.0
    phases: tuple[Phase, ...] = (Phase(),)
    optimizer: Literal["muon", "adam", "adamw"] = "muon"
    learning_rate: float = 2e-3
    weight_decay: float = 0.0
    schedule: Literal["trapezoid", "cosine", "steps"] = "trapezoid"
    milestones: tuple[tuple[float, float], ...] = ()
    gradient_clip: float = 1.0
    average: float = 0.995
    seed: int = 0
    pool: int = 3000
    refresh: float = 0.0
    clip_size: int = 160
    clip_frames: int = 10
    scenes: int = 1
    validation_clips: int = 24
    validate_every: int = 500
    half: bool = False

    def __post_init__(self) -> None:
        for name in (
            "steps",
            "pool",
            "clip_size",
            "clip_frames",
            "scenes",
            "validation_clips",
            "validate_every",
            "learning_rate",
        ):
            if not 0 < getattr(self, name) < math.inf:
                raise UsageError(f"the recipe's '{name}' must be above zero, not {getattr(self, name)}.")
        sizes = {name: [getattr(self, name)] for name in ("minutes", "weight_decay", "refresh", "harm", "seed")}
        sizes["milestones"] = [factor for _, factor in self.milestones]
        shares = {"average": [self.average], "teach_flow": [self.teach_flow], "phases": [p.start for p in self.phases]}
        shares["milestones"] = [start for start, _ in self.milestones]
        for most, words, values in ((1, "between 0 and 1", shares), (sys.float_info.max, "zero or more", sizes)):
            for name, numbers in values.items():
                if wrong := [number for number in numbers if not 0 <= number <= most]:
                    raise UsageError(f"the recipe's '{name}' must be {words}, not {wrong[0]}.")
        if not self.gradient_clip >= 0:
            raise UsageError(f"the recipe's 'gradient_clip' must be zero or more, not {self.gradient_clip}.")
        if not self.phases or min(min(p.batch, p.frames, p.crop) for p in self.phases) < 1:
            raise UsageError("the recipe needs a phase, and each phase a batch, frames and crop of 1 or more.")
        if (crop := max(phase.crop for phase in self.phases)) > self.clip_size:
            raise UsageError(f"a crop of {crop} does not fit the recipe's clip_size of {self.clip_size}.")

    def teaches_flow(self, progress: float) -> bool:
        """A pretrained flow network needs no teacher, and is frozen for as long as its paper says."""
        return progress < self.teach_flow and not self.flow_weights

    def phase(self, progress: float) -> Phase:
        return max((p for p in self.phases if p.start <= progress), key=lambda p: p.start, default=self.phases[0])


def shipped_recipes() -> list[str]:
    return sorted(item.name.removesuffix(".toml") for item in _SHIPPED.iterdir() if item.name.endswith(".toml"))


def read_recipe(name: str) -> Recipe:
    """The recipe in the file `name`, or the shipped one of that name."""
    if Path(name).is_file():
        data = Path(name).read_bytes()
    elif name in shipped_recipes():
        data = (_SHIPPED / f"{name}.toml").read_bytes()
    else:
        raise VdenoiseError(f"there is no recipe file {name}. The shipped recipes are: {', '.join(shipped_recipes())}.")
    try:
        is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        table = tomllib.loads("\n".join(data.decode("utf-16" if is_wide else "utf-8-sig").splitlines()))
    except UnicodeDecodeError as error:
        raise VdenoiseError(f"{name} is not UTF-8 text (byte {error.start}). Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise VdenoiseError(f"{name} is not valid TOML: {error}.") from error
    if isinstance(version := table.get("format_version"), int) and version > FORMAT_VERSION:
        raise VdenoiseError(f"{name} has format version {version}, which needs a newer vdenoise.")
    return _record(Recipe, table, name)


def with_settings(recipe: Recipe, settings: list[str]) -> Recipe:
    """The recipe with `key=value` lines of TOML applied. A value that is not TOML is taken as text."""
    table: dict[str, Any] = {}
    for setting in settings:
        key, _, value = setting.partition("=")
        try:
            table |= tomllib.loads(setting)
        except tomllib.TOMLDecodeError:
            table[key.strip()] = value.strip()
    return with_table(recipe, table, "--set")


def with_table(recipe: Recipe, table: dict[str, Any], source: str) -> Recipe:
    """The recipe with the keys of `table` changed. Errors name `source`."""
    return replace(recipe, **_checked(Recipe, table, source))


Record = TypeVar("Record", Recipe, Phase)


def _record(kind: type[Record], table: dict[str, Any], source: str) -> Record:
    return kind(**_checked(kind, table, source))


def _checked(kind: type[Record], table: dict[str, Any], source: str) -> dict[str, Any]:
    hints = get_type_hints(kind)
    if unknown := [key for key in table if key not in hints]:
        known = ", ".join(item.name for item in fields(kind))
        raise VdenoiseError(f"{source} has the unknown key '{unknown[0]}'. The keys are: {known}.")
    return {key: _value(hints[key], value, key, source) for key, value in table.items()}


def _value(hint: Any, value: Any, key: str, source: str) -> Any:
    origin, arguments = get_origin(hint), get_args(hint)
    if hint is Phase and isinstance(value, dict):
        return _record(Phase, value, source)
    if origin is tuple and isinstance(value, list) and (arguments[-1] is ... or len(value) == len(arguments)):
        return tuple(_value(arguments[0], item, key, source) for item in value)
    if hint is float and type(value) is int:
        return float(value)
    if value in arguments if origin is Literal else type(value) is (origin or hint):
        return value
    kinds = {int: "a whole number", float: "a number", str: "text", bool: "true or false", tuple: "a list"}
    wanted = f"one of {', '.join(arguments)}" if origin is Literal else kinds.get(origin or hint, "a table")
    raise VdenoiseError(f"in {source}, '{key}' must be {wanted}, not {value!r}.")
