"""Every option of a run, each declared once."""

from __future__ import annotations

from dataclasses import dataclass, fields
from fractions import Fraction
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any, get_type_hints

from vdenoise.errors import UsageError
from vdenoise.options.declaration import DECLARATION, Declaration, Scope, declare, flag_of
from vdenoise.options.values import (
    Area,
    FrameCount,
    SampledNoise,
    Size,
    Time,
    area_of,
    as_text,
    pairs_of,
    rate_of,
    size_of,
    time_of,
)

__all__ = ["PRESETS", "REPAIRS", "Options", "Scope", "declarations", "flag_of"]

PRESETS = ("fast", "balanced", "best")
REPAIRS = ("deflicker", "dust", "scratches", "fixed_pattern")
PAPER_SIGMA = 25.0
"""What the MF2F paper tells its network, whatever the video's noise is, in 8-bit units."""

PICTURE, READING, WRITING, MACHINE, JOB = Scope
_COMMON = None
_TAKING_OVER = "When the automatic result is not enough"
_GRAIN = "Grain"
_SECTION = "Trying it out"
_REPAIRS = "Repairs"
_TAPE = "Tape"
_ENCODER = "Encoder"
_INPUT = "Unusual inputs"
_MACHINE = "Machine"
_METHODS = "The published methods"
_STRENGTHS = (0, 4)


def _strength(default: float | None, help: str, group: str | None = _TAKING_OVER) -> Any:
    return declare(default, help, group, PICTURE, "X", between=_STRENGTHS)


def _amount(flag: str) -> Any:
    return _strength(
        None,
        f"Turn {flag} on at this amount: below 1 it repairs in part, and up to 4 it finds fainter damage.",
        _REPAIRS,
    )


def _time(help: str) -> Any:
    return declare(None, help, _SECTION, WRITING, "TIME", parse=time_of, of_one_clip=True)


def _by_product(help: str, group: str) -> Any:
    return declare(None, help, group, WRITING, "FILE", of_one_clip=True)


def _areas_of(value: Any) -> tuple[Area, ...]:
    return tuple(map(area_of, value if isinstance(value, list | tuple) else [value]))


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `vdenoise run`, under the same names.

    A time is in seconds, or is text such as "1:30" or "120f". `sigma` is in 8-bit units.
    """

    preset: str | None = declare(
        None,
        "Trade time against quality: fast, balanced (the default) or best.",
        _COMMON,
        PICTURE,
        "NAME",
        choices=PRESETS,
    )
    strength: float = _strength(
        1.0, "Remove less or more noise, from 0 (change nothing) over 1 (the default) to 4.", _COMMON
    )
    overwrite: bool = declare(False, "Replace an output that exists.", _COMMON, JOB, flags=("--overwrite", "-y"))

    start: Time | None = _time("Begin at this time: in seconds, as 1:30, or as a frame such as 120f.")
    end: Time | None = _time("Stop before this time.")
    duration: Time | None = _time("Stop after this much of the video.")
    compare: bool = declare(False, "Write before and after side by side.", _SECTION, WRITING, of_one_clip=True)

    noise_sample: tuple[Area, ...] = declare(
        (),
        "Take all that varies in the featureless area X,Y,WIDTH,HEIGHT[@TIME] for noise. It can be repeated.",
        _TAKING_OVER,
        PICTURE,
        "AREA",
        parse=_areas_of,
        repeats=True,
        of_one_clip=True,
    )
    sampled_noise: tuple[SampledNoise, ...] = declare((), "", None, PICTURE)
    """What was measured in the areas of `noise_sample`, as a settings file holds it."""
    chroma_strength: float | None = _strength(
        None, "Set the strength for colour noise apart; by default it follows --strength."
    )
    coarse_strength: float = _strength(1.0, "Scale what is removed of broad blotches, from 0 to 4.")
    shadow_strength: float = _strength(1.0, "Scale what is removed in the shadows, from 0 to 4.")
    sharpen: float = _strength(0.0, "Bring out fine detail afterwards, from 0 to 4; 1 is plain to see.")
    sigma: float | None = declare(
        None,
        "Do not measure the noise, and assume white noise of this sigma, in 8-bit RGB units.",
        _TAKING_OVER,
        PICTURE,
        "X",
        between=(0, 255),
    )

    keep_grain: float = declare(
        0.0, "Put back this share of the fine luma noise, from 0 to 1.", _GRAIN, PICTURE, "X", between=(0, 1)
    )
    regrain: float = declare(
        0.0,
        "Add fresh, even grain like the source's, at X times its strength. AV1 has the player add it.",
        _GRAIN,
        WRITING,
        "X",
        between=_STRENGTHS,
    )
    chroma_regrain: float = declare(
        1.0,
        "Give that grain this share of its colour; 0 makes it monochrome.",
        _GRAIN,
        WRITING,
        "SHARE",
        between=(0, 1),
    )
    grain_table: Path | None = _by_product("Also write the source's grain as a table for AV1 encoders.", _GRAIN)

    deflicker: bool = declare(False, "Steady jumps of exposure and colour, and rolling bands.", _REPAIRS, PICTURE)
    dust: bool = declare(False, "Remove specks, hairs and dropouts that last one frame.", _REPAIRS, PICTURE)
    scratches: bool = declare(False, "Remove upright scratches.", _REPAIRS, PICTURE)
    fixed_pattern: bool = declare(False, "Remove hot and dead pixels, and row and column offsets.", _REPAIRS, PICTURE)
    deflicker_amount: float | None = _amount("--deflicker")
    dust_amount: float | None = _amount("--dust")
    scratches_amount: float | None = _amount("--scratches")
    fixed_pattern_amount: float | None = _amount("--fixed-pattern")
    repair_map: Path | None = _by_product("Also write a video in which the repaired places are marked.", _REPAIRS)

    deinterlace: bool = declare(False, "Make interlaced video progressive, frame for frame.", _TAPE, READING)
    field_rate: bool = declare(
        False, "Deinterlace with a frame for each field, which keeps all motion.", _TAPE, READING
    )
    detelecine: bool = declare(False, "Undo 3:2 pulldown, and give back the frames of the film.", _TAPE, READING)
    field_order: str | None = declare(
        None,
        "Say which field comes first, whatever the file and its picture say: top, bottom, or progressive for none.",
        _TAPE,
        READING,
        "ORDER",
        choices=("top", "bottom", "progressive"),
    )

    codec: str | None = declare(
        None,
        "Encode with this FFmpeg encoder; ffv1 is lossless. By default one that suits the input.",
        _ENCODER,
        WRITING,
        "NAME",
    )
    crf: float | None = declare(
        None, "Set the encoder's quality: lower is better, and larger.", _ENCODER, WRITING, "X", between=(0, 63)
    )
    encoder_options: dict[str, str] = declare(
        {},
        "Pass an option to the encoder. It can be repeated.",
        _ENCODER,
        WRITING,
        "KEY=VALUE",
        parse=pairs_of,
        flags=("-e",),
        repeats=True,
    )
    depth: int | None = declare(
        None,
        "Write 8, 10, 12 or 16 bits; by default as many as the input has.",
        _ENCODER,
        WRITING,
        "BITS",
        choices=("8", "10", "12", "16"),
    )
    subsampling: str | None = declare(
        None,
        "Write chroma as 420, 422 or 444; by default as the input has it.",
        _ENCODER,
        WRITING,
        "CHROMA",
        choices=("420", "422", "444"),
        parse=lambda value: str(value).replace(":", ""),
    )
    drop_streams: bool = declare(False, "Leave out tracks that OUT cannot hold.", _ENCODER, WRITING)

    salvage: bool = declare(
        False, "Take what can be read of a recording that is damaged or was cut short.", _INPUT, READING
    )
    fit: Size | None = declare(
        None,
        "Fit every frame into this size, keeping its shape. It is for a video whose frames change on the way.",
        _INPUT,
        READING,
        "WxH",
        parse=size_of,
    )
    stream: int | None = declare(
        None,
        "Take the video that is stream N of the file; by default the first that is no still.",
        _INPUT,
        READING,
        "N",
        between=(0, 10**4),
        of_one_clip=True,
    )
    fps: Fraction | None = declare(
        None, "Set the frame rate of images (default 25) or of a bare stream.", _INPUT, READING, "RATE", parse=rate_of
    )
    bayer: str | None = declare(
        None, "Read TIFF files as raw Bayer data in this order: RGGB, GRBG, GBRG or BGGR.", _INPUT, READING, "ORDER"
    )
    black_level: float | None = declare(
        None, "With --bayer, the value that stands for black (default 0).", _INPUT, READING, "X"
    )
    white_level: float | None = declare(
        None, "With --bayer, the value at which the sensor clips (default 65535).", _INPUT, READING, "X"
    )

    device: str = declare(
        "auto",
        "Run on cpu, cuda, cuda:N, xpu or mps; by default on the best there is. `run` takes several, with commas.",
        _MACHINE,
        MACHINE,
        "DEVICE",
    )
    precision: str = declare(
        "auto",
        "Compute in float32, float16 or bfloat16, or denoise in int8; by default in the fastest safe one.",
        _MACHINE,
        MACHINE,
        "TYPE",
    )
    tile: int | None = declare(
        None,
        "Work in tiles of this many pixels a side; by default as large as the free memory allows.",
        _MACHINE,
        MACHINE,
        "N",
        between=(32, 2**15),
    )
    threads: int | None = declare(
        None, "Use this many CPU threads; by default one for each core.", _MACHINE, MACHINE, "N", between=(1, 1024)
    )
    cluster: str | None = declare(None, "Run on the Ray cluster at HOST:PORT.", _MACHINE, JOB, "ADDRESS")

    model: str | None = declare(
        None,
        "The network to use: swift (the default), stbn, fastdvdnet, cascade, ivdnet or ncfl.",
        _METHODS,
        PICTURE,
        "NAME",
    )
    weights: str | None = declare(
        None,
        "The weights to use: a name from `vdenoise models`, a file, or hf://owner/repo/file.",
        _METHODS,
        PICTURE,
        "WEIGHTS",
    )
    mf2f: bool = declare(
        False, "Adapt the model to this video's own noise, by learning from neighbouring frames.", _METHODS, PICTURE
    )
    tune: str = declare(
        "weights",
        "Choose what MF2F learns: weights (the default), one sigma, levels by brightness, or a map of the noise.",
        _METHODS,
        PICTURE,
        "WHAT",
        choices=("weights", "sigma", "levels", "map"),
    )
    flow: str = declare(
        "dis",
        "Choose MF2F's optical flow: dis (quick, the default) or tvl1 (as in the paper).",
        _METHODS,
        PICTURE,
        "NAME",
        choices=("dis", "tvl1"),
    )
    paper: bool = declare(
        False, "Run MF2F as published: on whole frames, with fastdvdnet and no guards. It is slow.", _METHODS, PICTURE
    )
    early_exit: bool = declare(
        False, "With --model cascade, stop refining each patch once it is certain.", _METHODS, PICTURE
    )
    exit_threshold: float | None = declare(
        None,
        "Stop refining below this uncertainty, instead of the one stored with the weights.",
        _METHODS,
        PICTURE,
        "X",
        between=(0, 10**7),
    )
    uncertainty_map: Path | None = _by_product(
        "With --model cascade, also write the uncertainty to this video.", _METHODS
    )

    def __post_init__(self) -> None:
        for item in fields(self):
            if (value := getattr(self, item.name)) is not item.default:
                checked = declarations()[item.name].checked(item.name, kinds()[item.name], value)
                object.__setattr__(self, item.name, checked)
        if contradiction := next((message for applies, message in self._contradictions() if applies), None):
            raise UsageError(contradiction)

    @classmethod
    def from_settings(cls, path: str | PathLike[str], **given: Any) -> Options:
        """The options in a settings file, where those that are `given` do not override them."""
        from vdenoise.options.settings import with_settings

        return with_settings(Path(path), given)

    def _contradictions(self) -> list[tuple[object, str]]:
        """Each with whether it applies."""
        has_grain = self.regrain or self.grain_table
        return [
            (self.duration in (0, FrameCount(0)), "--duration must be above zero."),
            (None not in (self.end, self.duration), "--end and --duration both say where to stop. Give one."),
            (
                self.repair_map and not self.repairs,
                "--repair-map shows what the repairs changed, and none is on. Add one, such as --dust.",
            ),
            (self.detelecine and self.field_rate, "--detelecine is for film and --field-rate for video. Choose one."),
            (
                self.field_order == "progressive" and self.field_rate,
                "progressive video has no fields, so --field-rate does not apply.",
            ),
            (
                has_grain and self.removes_nothing,
                "--regrain and --grain-table model what is removed, and --strength 0 removes nothing.",
            ),
            (self.chroma_regrain != 1 and not has_grain, "--chroma-regrain goes with --regrain or --grain-table."),
            (self.tune != "weights" and not self.mf2f, "--tune goes with --mf2f."),
            (self.paper and not self.mf2f, "--paper goes with --mf2f."),
            (
                self.bayer is None and (self.black_level, self.white_level) != (None, None),
                "--black-level and --white-level describe bare Bayer data, and need --bayer.",
            ),
            (self.preset and self.weights, "--preset chooses the weights, so it cannot go with --weights."),
            (
                self.mf2f and self.is_spread,
                "--mf2f adapts frame by frame, so it runs on one device. Use `vdenoise finetune` first.",
            ),
        ]

    @property
    def colour_strength(self) -> float:
        return self.strength if self.chroma_strength is None else self.chroma_strength

    @property
    def removes_nothing(self) -> bool:
        return self.strength == self.colour_strength == 0

    @property
    def given_sigma(self) -> float | None:
        return PAPER_SIGMA if self.paper and self.sigma is None else self.sigma

    @property
    def unit_sigma(self) -> float | None:
        return None if self.given_sigma is None else self.given_sigma / 255

    @property
    def repairs(self) -> dict[str, float]:
        """The amount of each repair that is on. Giving an amount turns it on."""
        given = {name: getattr(self, f"{name}_amount") for name in REPAIRS}
        amounts = {name: getattr(self, name) if amount is None else amount for name, amount in given.items()}
        return {name: float(amount) for name, amount in amounts.items() if amount}

    @property
    def by_products(self) -> dict[str, Path]:
        """The files to write beside the main output, by the names of their options."""
        return {name: value for name, value in self.given().items() if isinstance(value, Path)}

    @property
    def devices(self) -> list[str]:
        return [name.strip() for name in self.device.split(",")]

    @property
    def is_spread(self) -> bool:
        return self.cluster is not None or len(self.devices) > 1

    def given(self, *scopes: Scope) -> dict[str, Any]:
        """The options that differ from their defaults; with `scopes`, only those in one of them."""
        names = [name for name, declared in declarations().items() if not scopes or declared.scope in scopes]
        return {name: getattr(self, name) for name in names if getattr(self, name) != getattr(_defaults(), name)}

    def words(self) -> list[str]:
        """The options that are given, as a command line has them."""
        words = []
        for name, value in self.given().items():
            declared = declarations()[name]
            flag = (declared.flags or [flag_of(name)])[0]
            items = [f"{key}={item}" for key, item in value.items()] if isinstance(value, dict) else value
            for item in () if not declared.help else items if declared.repeats else [value]:
                words += [flag] if item is True else [flag, as_text(item)]
        return words


@cache
def declarations() -> dict[str, Declaration]:
    return {item.name: item.metadata[DECLARATION] for item in fields(Options)}


@cache
def kinds() -> dict[str, Any]:
    """The type of each option."""
    return get_type_hints(Options)


@cache
def _defaults() -> Options:
    return Options()
