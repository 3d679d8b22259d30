"""What a job is asked to do, and what it reports."""

from __future__ import annotations

import os
from dataclasses import asdict, dataclass, field, replace
from fractions import Fraction
from numbers import Real
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

from vdenoise.adapt.choices import FLOWS, PAPER_SIGMA, TUNABLE
from vdenoise.errors import UsageError, require_choice

PRESETS = ("fast", "balanced", "best")
DEPTHS, SUBSAMPLINGS = ("8", "10", "12", "16"), ("420", "422", "444")
FIELD_ORDERS = ("top", "bottom", "progressive")
_FIELD_ORDER_NAMES = {"tff": "top", "bff": "bottom"}
REPAIRS = ("deflicker", "dust", "scratches", "fixed_pattern")
_FREE = ("device", "precision", "tile", "threads", "cluster", "overwrite", "salvage")
_FOR_FILES = (
    "start duration compare deinterlace salvage stream uncertainty_map codec crf encoder_options drop_streams fps "
    "bayer black_level white_level cluster overwrite regrain grain_table field_rate detelecine field_order depth "
    "subsampling repair_map"
)


def flag_of(name: str) -> str:
    """The command-line flag for a field of `Options`."""
    return "--" + name.replace("_", "-")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `vdenoise run`, under the same names. Times are in seconds, and `sigma` is in 8-bit units."""

    model: str | None = None
    weights: str | None = None
    preset: str | None = None
    strength: float = 1.0
    chroma_strength: float | None = None
    sigma: float | None = None
    keep_grain: float = 0.0
    regrain: float = 0.0
    grain_table: Path | None = None
    deflicker: bool = False
    deflicker_amount: float | None = None
    dust: bool = False
    dust_amount: float | None = None
    scratches: bool = False
    scratches_amount: float | None = None
    fixed_pattern: bool = False
    fixed_pattern_amount: float | None = None
    repair_map: Path | None = None
    start: float | None = None
    duration: float | None = None
    compare: bool = False
    deinterlace: bool = False
    field_rate: bool = False
    detelecine: bool = False
    field_order: str | None = None
    salvage: bool = False
    stream: int | None = None
    mf2f: bool = False
    tune: str = "weights"
    flow: str = "dis"
    paper: bool = False
    early_exit: bool = False
    exit_threshold: float | None = None
    uncertainty_map: Path | None = None
    codec: str | None = None
    crf: float | None = None
    encoder_options: dict[str, str] = field(default_factory=dict)
    depth: int | None = None
    subsampling: str | None = None
    drop_streams: bool = False
    fps: Fraction | None = None
    bayer: str | None = None
    black_level: float | None = None
    white_level: float | None = None
    device: str = "auto"
    precision: str = "auto"
    tile: int | None = None
    threads: int | None = None
    cluster: str | None = None
    overwrite: bool = False

    def __post_init__(self) -> None:
        for name, hint in get_type_hints(type(self)).items():
            object.__setattr__(self, name, _as_declared(name, getattr(self, name), hint))
        require_choice("preset", self.preset or "balanced", PRESETS)
        require_choice("thing to tune", self.tune, TUNABLE)
        require_choice("flow", self.flow, FLOWS)
        require_choice("depth", str(self.depth if self.depth is not None else 8), DEPTHS)
        object.__setattr__(self, "subsampling", self.subsampling and self.subsampling.replace(":", ""))
        require_choice("subsampling", self.subsampling or "420", SUBSAMPLINGS)
        object.__setattr__(self, "field_order", _FIELD_ORDER_NAMES.get(self.field_order or "", self.field_order))
        require_choice("field order", self.field_order or "top", FIELD_ORDERS)
        ranges = {
            "regrain": (0, 4),
            "strength": (0, 10),
            "chroma_strength": (0, 10),
            "keep_grain": (0, 1),
            "sigma": (0, 255),
            "crf": (0, 63),
        }
        ranges |= {"tile": (32, 2**15), "threads": (1, 1024), "start": (0, 10**7), "exit_threshold": (0, 10**7)}
        ranges |= {"stream": (0, 10**4)} | {f"{name}_amount": (0, 4) for name in REPAIRS}
        for name, (low, high) in ranges.items():
            if (value := getattr(self, name)) is not None and not low <= value <= high:
                raise UsageError(f"{flag_of(name)} must be between {low} and {high}, not {value}.")
        for name in ("duration", "fps"):
            if (value := getattr(self, name)) is not None and not 0 < value < 10**7:
                raise UsageError(f"--{name} must be above zero.")
        self._refuse_contradictions()

    def _refuse_contradictions(self) -> None:
        if self.repair_map and not self.repairs:
            raise UsageError("--repair-map shows what the repairs changed, and none is on. Add one, such as --dust.")
        if self.detelecine and self.field_rate:
            raise UsageError("--detelecine is for film and --field-rate for video. Choose one.")
        if self.field_order == "progressive" and self.field_rate:
            raise UsageError("progressive video has no fields, so --field-rate does not apply.")
        if (self.regrain or self.grain_table) and self.strength == 0 and not self.chroma_strength:
            raise UsageError("--regrain and --grain-table model what is removed, and --strength 0 removes nothing.")
        if self.tune != "weights" and not self.mf2f:
            raise UsageError("--tune goes with --mf2f.")
        if self.paper and not self.mf2f:
            raise UsageError("--paper goes with --mf2f.")
        if self.bayer is None and (self.black_level, self.white_level) != (None, None):
            raise UsageError("--black-level and --white-level describe bare Bayer data, and need --bayer.")
        if self.preset and self.weights:
            raise UsageError("--preset chooses the weights, so it cannot go with --weights.")
        if self.mf2f and self.is_spread:
            raise UsageError("--mf2f adapts frame by frame, so it runs on one device. Use `vdenoise finetune` first.")

    @property
    def unit_sigma(self) -> float | None:
        return None if self.told_sigma is None else self.told_sigma / 255

    @property
    def told_sigma(self) -> float | None:
        return PAPER_SIGMA if self.paper and self.sigma is None else self.sigma

    @property
    def repairs(self) -> dict[str, float]:
        """The amount of each repair that is on. Giving an amount turns it on."""
        given = {name: getattr(self, f"{name}_amount") for name in REPAIRS}
        amounts = {name: getattr(self, name) if amount is None else amount for name, amount in given.items()}
        return {name: float(amount) for name, amount in amounts.items() if amount}

    @property
    def by_products(self) -> dict[str, Path]:
        """The files to write beside the main output, by the names of their options."""
        return {
            name: path for name in ("grain_table", "repair_map", "uncertainty_map") if (path := getattr(self, name))
        }

    @property
    def devices(self) -> list[str]:
        return [name.strip() for name in self.device.split(",")]

    @property
    def is_spread(self) -> bool:
        return self.cluster is not None or len(self.devices) > 1

    def for_files_only(self) -> list[str]:
        """The names of the options that are set, and mean nothing for frames that are pushed one by one."""
        defaults = Options()
        names = [name for name in _FOR_FILES.split() if getattr(self, name) != getattr(defaults, name)]
        return [*names, "several devices"] if len(self.devices) > 1 else names

    def without(self, names: list[str]) -> Options:
        """With the options that `for_files_only` named left out."""
        defaults = {name: value for name, value in asdict(Options()).items() if name in names}
        return replace(self, device=self.devices[0], **defaults)

    def result_settings(self) -> dict[str, str]:
        """The options that shape the result, and are set. The others may change before a job is resumed."""
        left_out = {*_FREE, *REPAIRS, *(f"{name}_amount" for name in REPAIRS)}
        settings = {name: value for name, value in asdict(self).items() if name not in left_out} | self.repairs
        return without_defaults({name: str(value) for name, value in settings.items()})


def _as_declared(name: str, value: Any, hint: Any) -> Any:
    """A program may pass a plain number for a frame rate, text for a path, and the like."""
    kinds = get_args(hint) if isinstance(hint, UnionType) else (hint,)
    kind = get_origin(kinds[0]) or kinds[0]
    if value is None and NoneType in kinds:
        return None
    if kind is Fraction and isinstance(value, Real | str):
        return value if isinstance(value, Fraction) else frame_rate(str(value))
    if kind in (Path, str) and isinstance(value, str | os.PathLike):
        return kind(os.fspath(value))
    if name == "subsampling" and isinstance(value, int):
        return str(value)
    if kind is dict and isinstance(value, dict):
        return {str(key): str(item) for key, item in value.items()}
    if kind is bool and value in (True, False, None):
        return bool(value)
    if kind is int and isinstance(value, Real) and float(value).is_integer():
        return int(float(value))
    if kind is float and isinstance(value, Real):
        return value if isinstance(value, int | float) else float(value)
    wanted = {bool: "True or False", int: "a whole number", str: "text", Path: "a path", dict: "a dict"}
    raise UsageError(f"the option {name} must be {wanted.get(kind, 'a number')}, not {value!r}.")


def frame_rate(text: str) -> Fraction:
    """`25`, `30000/1001`, or the usual short forms of the NTSC rates."""
    try:
        rate = Fraction(text)
    except (ValueError, ZeroDivisionError):
        raise UsageError(f"cannot read --fps {text}. Give a number, or a fraction such as 30000/1001.") from None
    ntsc = Fraction(round(rate) * 1000, 1001)
    return ntsc if rate.denominator > 1 and abs(rate - ntsc) < 0.005 else rate.limit_denominator(10000)


def without_defaults(settings: dict[str, str]) -> dict[str, str]:
    """A job is known by these, so that one from before an option existed is the same job."""
    defaults = asdict(Options())
    return {name: value for name, value in settings.items() if value != str(defaults.get(name))}


@dataclass(frozen=True)
class Report:
    """A finished job. `noise` has the mean sigma of `luma` and `chroma` in 8-bit units, or None if unmeasured."""

    output: str
    frames: int
    seconds: float
    model: str
    device: str
    precision: str
    noise: dict[str, float | None]
    resumed_frames: int = 0
    """Frames that an earlier, interrupted run had finished."""
    mean_iterations: float | None = None
    adapted_frames: int | None = None
    """With online MF2F, the frames for which the adapted weights proved better, and were used."""
    repairs: dict[str, dict[str, float]] | None = None
    """For each that was on: the `frames` that it changed, and by how much."""
    input_bytes: int | None = None
    output_bytes: int | None = None
    """A pipe has no size."""

    def as_json(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}
