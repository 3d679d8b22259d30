"""Options that several commands share."""

from __future__ import annotations

from fractions import Fraction
from typing import Annotated, Any

import typer

from vdenoise.errors import UsageError
from vdenoise.jobs.options import frame_rate


def option(text: str, *names: str, panel: str | None = None, metavar: str = "", **settings: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, metavar=metavar, show_default=False, **settings)


MODEL_NAMES = "swift (the default), stbn, fastdvdnet, cascade, ivdnet or ncfl"
Model = Annotated[str | None, option(f"The network to use: {MODEL_NAMES}.", metavar="NAME")]
WeightsName = Annotated[
    str | None,
    option("The weights to use: a name from `vdenoise models`, a file, or hf://owner/repo/file.", metavar="WEIGHTS"),
]
Preset = Annotated[
    str | None, option("Trade time against quality: fast, balanced (the default) or best.", metavar="NAME")
]
Sigma = Annotated[
    float | None,
    option("Do not measure the noise, and assume white noise of this sigma, in 8-bit RGB units.", metavar="X"),
]
Tune = Annotated[
    str,
    option(
        "Choose what MF2F learns: weights (the default), one sigma, levels by brightness, or a map of the noise.",
        panel="Adapting",
        metavar="WHAT",
    ),
]
Flow = Annotated[
    str,
    option(
        "Choose MF2F's optical flow: dis (quick, the default) or tvl1 (as in the paper).",
        panel="Adapting",
        metavar="NAME",
    ),
]
Paper = Annotated[
    bool,
    option(
        "Run MF2F as published: on whole frames, with fastdvdnet and no guards. It is slow.",
        "--paper",
        panel="Adapting",
    ),
]
Bayer = Annotated[
    str | None,
    option(
        "Read TIFF files as raw Bayer data in this order: RGGB, GRBG, GBRG or BGGR.",
        panel="Images and raw",
        metavar="ORDER",
    ),
]
BlackLevel = Annotated[
    float | None,
    option("With --bayer, the value that stands for black (default 0).", panel="Images and raw", metavar="X"),
]
WhiteLevel = Annotated[
    float | None,
    option("With --bayer, the value at which the sensor clips (default 65535).", panel="Images and raw", metavar="X"),
]
DeviceName = Annotated[
    str,
    option("Run on cpu, cuda, cuda:N, xpu or mps; by default on the best there is.", panel="Machine", metavar="DEVICE"),
]
Precision = Annotated[
    str,
    option(
        "Compute in float32, float16, bfloat16 or int8; by default in the fastest safe one.",
        panel="Machine",
        metavar="TYPE",
    ),
]
FloatPrecision = Annotated[
    str,
    option(
        "Compute in float32, float16 or bfloat16; by default in the fastest safe one.", panel="Machine", metavar="TYPE"
    ),
]
Threads = Annotated[
    int | None,
    option(
        "Use this many CPU threads for the network; by default one for each core.", panel="Machine", min=1, metavar="N"
    ),
]


def _repair(text: str, name: str) -> Any:
    return option(text, name, panel="Repairs")


def _amount(name: str) -> Any:
    text = f"Turn {name} on at this amount: below 1 it repairs in part, and up to 4 it finds fainter damage."
    return option(text, panel="Repairs", metavar="X")


Deflicker = Annotated[bool, _repair("Steady jumps of exposure and colour, and rolling bands.", "--deflicker")]
Dust = Annotated[bool, _repair("Remove specks, hairs and dropouts that last one frame.", "--dust")]
Scratches = Annotated[bool, _repair("Remove upright scratches.", "--scratches")]
FixedPattern = Annotated[bool, _repair("Remove hot and dead pixels, and row and column offsets.", "--fixed-pattern")]
DeflickerAmount = Annotated[float | None, _amount("--deflicker")]
DustAmount = Annotated[float | None, _amount("--dust")]
ScratchesAmount = Annotated[float | None, _amount("--scratches")]
FixedPatternAmount = Annotated[float | None, _amount("--fixed-pattern")]
Deinterlace = Annotated[
    bool, option("Make interlaced video progressive, frame for frame.", "--deinterlace", panel="Tape")
]
FieldRate = Annotated[
    bool, option("Deinterlace with a frame for each field, which keeps all motion.", "--field-rate", panel="Tape")
]
Detelecine = Annotated[
    bool, option("Undo 3:2 pulldown, and give back the frames of the film.", "--detelecine", panel="Tape")
]
FieldOrder = Annotated[
    str | None,
    option(
        "Say which field comes first, whatever the file and its picture say: top, bottom, or progressive for none.",
        panel="Tape",
        metavar="ORDER",
    ),
]
Fps = Annotated[
    str | None,
    option("Set the frame rate of images (default 25) or of a bare stream.", panel="Images and raw", metavar="RATE"),
]
Salvage = Annotated[bool, option("Take what decodes of a recording that was cut short.", "--salvage")]
Stream = Annotated[
    int | None,
    option("Take the video that is stream N of the file; by default the first that is no still.", metavar="N"),
]
Overwrite = Annotated[bool, option("Replace an output that exists.", "--overwrite", "-y")]
Quiet = Annotated[bool, option("Show no progress, only warnings and errors.", "--quiet", "-q")]
Json = Annotated[bool, option("Print the result as JSON.", "--json")]


def parse_time(name: str, text: str | None) -> float | None:
    """Seconds from `90`, `1:30` or `0:01:30.5`."""
    if text is None:
        return None
    try:
        parts = [float(part) for part in text.split(":")]
    except ValueError:
        parts = []
    if not 1 <= len(parts) <= 3 or text.startswith("-"):
        raise UsageError(f"cannot read {name} {text}. Give seconds, or a time such as 1:30.")
    return float(sum(part * 60**place for place, part in enumerate(reversed(parts))))


def parse_rate(text: str | None) -> Fraction | None:
    return None if text is None else frame_rate(text)


def parse_pairs(pairs: list[str] | None) -> dict[str, str]:
    for pair in pairs or []:
        if "=" not in pair[1:]:
            raise UsageError(f"cannot read -e {pair}. Write it as KEY=VALUE.")
    return dict(pair.split("=", 1) for pair in pairs or [])


def examples(*lines: str) -> str:
    """The end of a command's help."""
    return "\n\n".join(["Examples:" if len(lines) > 1 else "Example:", *lines])
