"""What a finished job reports."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any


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
    is_almost_unchanged: bool = False
    """Whether so little noise was found that nearly every frame is as it was."""

    def as_json(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}
