"""What becomes of a fault in a video: an error where its frames are to be written, and otherwise a notice."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

from vdenoise.errors import Notify, VdenoiseError
from vdenoise.media.video.probe import PIPE
from vdenoise.media.video.timecode import timestamp

_QUIET_SECONDS = 5
"""Damage within this time of other damage gets no notice of its own."""


@dataclass
class Faults:
    path: Path
    notify: Notify
    accepts_damage: bool
    accepts_changes: bool
    is_for_output: bool
    span: tuple[float, float] | None = None
    """The seconds between which frames are to be written, once that is known."""
    waiting: list[float] = field(default_factory=list)
    """Damage that was met before then."""
    damage_noted: list[float] = field(default_factory=list)
    changes_noted: set[str] = field(default_factory=set)

    def watch(self, start: float, end: float) -> None:
        self.span = (start, end)
        for seconds in self.waiting:
            self.damaged(seconds)

    def _matters(self, seconds: float) -> bool:
        return self.span[0] <= seconds < self.span[1] if self.span else not self.is_for_output

    def damaged(self, seconds: float) -> None:
        if self.is_for_output and not self.span:
            self.waiting.append(seconds)
        if not self._matters(seconds) or any(abs(seconds - other) < _QUIET_SECONDS for other in self.damage_noted):
            return
        fault = "the input ends within a frame" if self.path == PIPE else f"{self.path} is damaged"
        fault += f" near {timestamp(seconds)}"
        if self.is_for_output and not self.accepts_damage:
            raise VdenoiseError(f"{fault}.\nPass --salvage to denoise what can be read of it.")
        self.damage_noted.append(seconds)
        self.notify(f"{fault}; whatever decodes is kept.")

    def changed(self, seconds: float, change: str | None, size_for_all: str) -> None:
        """`change` is from `Fitting.loss`."""
        if change is None or not self._matters(seconds) or change in self.changes_noted:
            return
        fault = f"{self.path} changes its {change} near {timestamp(seconds)}"
        if self.is_for_output and not self.accepts_changes:
            raise VdenoiseError(
                f"{fault}, and an output cannot.\nPass --fit {size_for_all} to give all frames that size, "
                "with the pixel format and the colours of the first."
            )
        self.changes_noted.add(change)
        self.notify(f"{fault}; the later frames are converted.")
