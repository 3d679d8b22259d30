"""Options that several commands share."""

from __future__ import annotations

from fractions import Fraction
from typing import Annotated, Any

import typer

from vdenoise.errors import UsageError


def option(text: str, *names: str, panel: str | None = None, metavar: str = "", **settings: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, metavar=metavar, show_default=False, **settings)


MODEL_NAMES = "swift (the default), stbn, fastdvdnet, cascade, ivdnet or ncfl"
Model = Annotated[str | None, option(f"{MODEL_NAMES}.", metavar="NAME")]
WeightsName = Annotated[
    str | None, option("A name from `vdenoise models`, a file, or hf://owner/repo/file.", metavar="W")
]
Preset = Annotated[str | None, option("fast, balanced (the default) or best: time against quality.", metavar="NAME")]
Sigma = Annotated[
    float | None, option("White noise of a known level, in 8-bit RGB units, in place of the measurement.", metavar="X")
]
Tune = Annotated[
    str, option("What MF2F tunes: weights (the default), sigma, levels or map.", panel="Adapting", metavar="WHAT")
]
Flow = Annotated[
    str, option("MF2F's flow: dis (quick, the default) or tvl1 (as in the paper).", panel="Adapting", metavar="NAME")
]
Bayer = Annotated[
    str | None,
    option("Read TIFFs as bare mosaics: RGGB, GRBG, GBRG or BGGR.", panel="Pictures and raw", metavar="ORDER"),
]
BlackLevel = Annotated[
    float | None, option("A bare mosaic's black (default 0).", panel="Pictures and raw", metavar="X")
]
WhiteLevel = Annotated[
    float | None, option("A bare mosaic's white (default 65535).", panel="Pictures and raw", metavar="X")
]
DeviceName = Annotated[
    str, option("cpu, cuda, cuda:N or mps; by default the best there is.", panel="Machine", metavar="D")
]
Precision = Annotated[
    str, option("float32, float16, bfloat16 or int8; by default the fastest safe one.", panel="Machine", metavar="P")
]
Threads = Annotated[
    int | None, option("CPU threads for the network; by default one a core.", panel="Machine", min=1, metavar="N")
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
    """`25`, `30000/1001`, or the usual short forms of the NTSC rates."""
    if text is None:
        return None
    try:
        rate = Fraction(text)
    except (ValueError, ZeroDivisionError):
        raise UsageError(f"cannot read --fps {text}. Give a number, or a fraction such as 30000/1001.") from None
    ntsc = Fraction(round(rate) * 1000, 1001)
    return ntsc if rate.denominator > 1 and abs(rate - ntsc) < 0.005 else rate.limit_denominator(10000)


def parse_pairs(pairs: list[str] | None) -> dict[str, str]:
    for pair in pairs or []:
        if "=" not in pair[1:]:
            raise UsageError(f"cannot read -e {pair}. Write it as KEY=VALUE.")
    return dict(pair.split("=", 1) for pair in pairs or [])
