"""What the pipeline must know of a clip, beside its frames."""

from __future__ import annotations

from dataclasses import dataclass, field

from vdenoise.media.frames import Source
from vdenoise.media.samples import Rounding
from vdenoise.pipeline.transform import Transform

MEASURE_EVERY = 16
"""Every measurement of noise starts anew at frame numbers that are multiples of this, so that a run that starts
at such a frame measures what a longer run did."""
DEEP_BITS = 12
"""Samples of this many bits or more may use only a small part of their range."""


@dataclass(frozen=True)
class ClipInfo:
    transform: Transform = field(default_factory=Transform)
    sigma: float | None = None
    """White noise of a known level, from 0 to 1, in place of the measurement. A mosaic needs it."""
    first: int = 0
    """The number of the first frame in its video."""
    rounding: Rounding | None = None
    """By default, each frame goes back as it came: as the same whole numbers, or as floats."""


@dataclass(frozen=True)
class Input:
    source: Source
    clip: ClipInfo

    @property
    def is_bayer(self) -> bool:
        return self.clip.transform.sensor_noise is not None
