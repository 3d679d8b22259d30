"""Times as text, and SMPTE timecodes, such as 01:00:59;20."""

from __future__ import annotations

import re
from fractions import Fraction

_TIMECODE = re.compile(r"(\d+):(\d\d):(\d\d)([:;.,])(\d+)")
"""Any mark but a colon before the frames means drop-frame counting."""


def timestamp(seconds: float) -> str:
    seconds = max(0.0, seconds)
    return f"{int(seconds // 3600)}:{int(seconds // 60 % 60):02d}:{seconds % 60:05.2f}"


def later_timecode(timecode: str, frames: int, rate: Fraction) -> str:
    """The timecode so many `frames` on. Text that is no timecode comes back as it is."""
    if (parts := _TIMECODE.fullmatch(timecode)) is None or not (base := round(rate)):
        return timecode
    hours, minutes, seconds, own = map(int, parts.group(1, 2, 3, 5))
    # Drop-frame counting skips the first numbers of every minute but each tenth.
    dropped = base // 15 if parts[4] != ":" and base % 30 == 0 else 0
    minutes += 60 * hours
    number = (60 * minutes + seconds) * base + own - dropped * (minutes - minutes // 10) + frames
    tens, within = divmod(number, 600 * base - 9 * dropped)
    number += dropped * (9 * tens + max(0, within - dropped) // (60 * base - dropped))
    seconds, own = divmod(number, base)
    return f"{seconds // 3600 % 24:02}:{seconds // 60 % 60:02}:{seconds % 60:02}{parts[4]}{own:0{len(parts[5])}}"
