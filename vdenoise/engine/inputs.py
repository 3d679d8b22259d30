"""A source of frames, with all that the engine must know to denoise it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from vdenoise.media.frames import Frame, Source
from vdenoise.media.images.stacks import StackReader
from vdenoise.media.picture import Picture
from vdenoise.noise.stabilise import SensorNoise

_DEEP_BITS = 12


def _same(picture: Picture) -> Picture:
    return picture


@dataclass(frozen=True)
class Input:
    """A source, with the change of form before the network (`show`) and its inverse (`restore`)."""

    source: Source
    sigma: float | None
    show: Callable[[Picture], Picture] = _same
    restore: Callable[[Picture], Picture] = _same
    sensor_noise: SensorNoise | None = None
    """Set for Bayer frames."""

    @property
    def is_deep(self) -> bool:
        """Whether its samples may use only a small part of their range."""
        is_counts = isinstance(self.source, StackReader)
        return is_counts or (self.source.info.layout.bits >= _DEEP_BITS and not self.is_bayer)

    @property
    def is_bayer(self) -> bool:
        return self.sensor_noise is not None

    @staticmethod
    def series_of(frame: Frame) -> int:
        return frame.series

    def read(self, frame: Frame) -> Picture:
        return self.show(frame.picture())
