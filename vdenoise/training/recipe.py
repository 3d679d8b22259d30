"""A training recipe: a TOML file in which every key is optional."""

from __future__ import annotations

import tomllib
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from vdenoise.errors import Notify, UsageError, VdenoiseError
from vdenoise.legacy.recipes import upgraded_init, upgraded_network
from vdenoise.toml_files import Table, read_table, record_from
from vdenoise.weights.store import find_weights

FORMAT_VERSION = 1
DUST_DETECTOR = "dust-detector"
"""The one `model` that is no denoiser."""
_SHIPPED = Path(__file__).parent / "recipes"

Count = Annotated[int, Field(ge=1)]
Size = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Share = Annotated[float, Field(ge=0, le=1)]


@dataclass(frozen=True)
class Phase:
    """The shape of batches from `start` (a share of the run) on."""

    start: Share = 0.0
    batch: Count = 8
    frames: Count = 3
    """Frames scored in each clip at each step; the model's context comes on top."""
    crop: Count = 64
    """In pixels of the picture."""
    steps: Count = 1
    """Steps that go on through the same clips, each from the state that the last one left."""


@dataclass(frozen=True)
class Recipe:
    """docs/training.md describes each key."""

    format_version: int = FORMAT_VERSION
    model: str = "swift"
    config: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    init: str = ""
    estimator: str = ""
    train_estimator: bool = False
    noise: str = "mix"
    sigma: Size = 0.0
    objective: Literal["balanced", "paper"] = "balanced"
    harm: Size = 0.0
    blotches: Size = 0.0
    teacher: str = ""
    vgg: str = ""
    teach_flow: Share = 0.0
    flow_weights: str = ""
    steps: Count = 20_000
    minutes: Size = 0.0
    phases: Annotated[tuple[Phase, ...], Field(min_length=1)] = (Phase(),)
    optimizer: Literal["muon", "adam", "adamw"] = "muon"
    learning_rate: Annotated[Size, Field(gt=0)] = 2e-3
    weight_decay: Size = 0.0
    schedule: Literal["trapezoid", "cosine", "steps"] = "trapezoid"
    milestones: tuple[tuple[Share, Size], ...] = ()
    gradient_clip: Annotated[float, Field(ge=0)] = 1.0
    average: Share = 0.995
    seed: Annotated[int, Field(ge=0)] = 0
    pool: Count = 3000
    refresh: Size = 0.0
    clip_size: Count = 160
    clip_frames: Count = 10
    scenes: Count = 1
    validation_clips: Count = 24
    validate_every: Count = 500
    half: bool = False

    def check_crops(self) -> None:
        """Only once all changes are made, since a crop and the size of the clips can be set apart."""
        if (crop := max(phase.crop for phase in self.phases)) > self.clip_size:
            raise UsageError(f"a crop of {crop} does not fit the recipe's clip_size of {self.clip_size}.")

    def teaches_flow(self, progress: float) -> bool:
        """A pretrained flow network needs no teacher, and is frozen for as long as its paper says."""
        return progress < self.teach_flow and not self.flow_weights

    def phase(self, progress: float) -> Phase:
        return max((p for p in self.phases if p.start <= progress), key=lambda p: p.start, default=self.phases[0])

    def notes(self) -> Table:
        """For a checkpoint, which gets passed around, and should not tell where things lie on this machine."""
        files = ("init", "estimator", "teacher", "vgg", "flow_weights")
        return asdict(self) | {key: Path(getattr(self, key)).name for key in files}


def shipped_recipes() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


def read_recipe(name: str) -> Recipe:
    """The recipe in the file `name`, or the shipped one of that name."""
    if not Path(name).is_file() and name not in shipped_recipes():
        raise VdenoiseError(f"there is no recipe file {name}. The shipped recipes are: {', '.join(shipped_recipes())}.")
    path = Path(name) if Path(name).is_file() else _SHIPPED / f"{name}.toml"
    return record_from(Recipe, read_table(path, FORMAT_VERSION), name)


def with_settings(recipe: Recipe, settings: list[str]) -> Recipe:
    """The recipe with `key=value` lines of TOML applied. A value that is not TOML is taken as text."""
    table: Table = {}
    for setting in settings:
        key, _, value = setting.partition("=")
        try:
            table |= tomllib.loads(setting)
        except tomllib.TOMLDecodeError:
            table[key.strip()] = value.strip()
    return with_table(recipe, table, "--set")


def with_table(recipe: Recipe, table: Table, source: str) -> Recipe:
    """The recipe with the keys of `table` changed. Errors name `source`."""
    return record_from(Recipe, asdict(recipe) | table, source)


def up_to_date(recipe: Recipe, notify: Notify) -> Recipe:
    """A recipe that was written for an earlier release's network, in the terms of this release."""
    recipe = replace(recipe, init=upgraded_init(asdict(recipe)))
    start = asdict(find_weights(recipe.model, recipe.init).load().config) if recipe.init else {}
    changes, notice = upgraded_network(asdict(recipe), start)
    if notice:
        notify(notice)
    return replace(recipe, **changes)
