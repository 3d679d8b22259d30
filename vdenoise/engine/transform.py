"""The one invertible step between a source's pictures and what the repairs and the networks work on.

It is made before torch is imported, and so uses only the methods of the tensors that it is given.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from vdenoise.media.picture import Picture
from vdenoise.media.pixels import GAMMA, to_light
from vdenoise.noise.stabilise import SensorNoise

if TYPE_CHECKING:
    from torch import Tensor

    from vdenoise.tensors.packing import Planes

_OUTLIER_SHARE = 0.001
_NARROW, _WIDE = 0.25, 4.0
"""Values that span less, or reach further, are stretched to fit."""
_LOW, _SPAN = 0.1, 0.7


@dataclass(frozen=True)
class Transform:
    by_field: bool = False
    """For interlaced video: lay the two fields one above the other, so that each is only compared with fields of its
    own parity. The lower one is upside down, which makes the seam between them continuous."""
    is_linear: bool = False
    """For grey floats, which are measurements, often with a background taken off: undo the gamma that all floats are
    read with, since it would blow up their noise around zero."""
    sensor_noise: SensorNoise | None = None
    """For a mosaic: make this noise equally strong at every brightness."""
    is_deep: bool = False
    """Whether the samples may use only a small part of their range, like 10-bit counts in a 16-bit file."""
    gain: float = 1.0
    offset: float = 0.0
    """A network sees value * gain + offset."""

    def fitted(self, picture: Picture) -> Transform:
        """This one while its range suits `picture`, so that the frames of a shot share it; otherwise one that does."""
        values = np.stack(picture.planes[:1] if picture.colour == "yuv" else picture.planes)
        values = to_light(values) if self.is_linear else values
        low, high = np.quantile(values, [_OUTLIER_SHARE, 1 - _OUTLIER_SHARE]).tolist()
        for transform in (self, replace(self, gain=1.0, offset=0.0)):
            darkest, brightest = (value * transform.gain + transform.offset for value in (low, high))
            if high == low or (brightest - darkest >= _NARROW and max(brightest, 1 - darkest) <= _WIDE):
                return transform
        gain = _SPAN / (high - low)
        return replace(self, gain=gain, offset=_LOW - low * gain)

    def apply(self, planes: Planes) -> Planes:
        if self.by_field:
            planes = planes.map(_fields_apart)
        if self.is_linear:
            planes = planes.map(lambda x: x.abs().pow(GAMMA).copysign(x))
        if self.sensor_noise:
            planes = planes.map(self.sensor_noise.stabilise)
        return _scaled(planes, self.gain, self.offset)

    def invert(self, planes: Planes) -> Planes:
        planes = _scaled(planes, 1 / self.gain, -self.offset / self.gain)
        if self.sensor_noise:
            planes = planes.map(self.sensor_noise.restore)
        if self.is_linear:
            planes = planes.map(lambda x: x.abs().pow(1 / GAMMA).copysign(x))
        return planes.map(_fields_woven) if self.by_field else planes


def _scaled(planes: Planes, gain: float, offset: float) -> Planes:
    if (gain, offset) == (1, 0):
        return planes
    # Chroma stays centred on zero.
    first, *chroma = (group * gain for group in planes.groups)
    return replace(planes, groups=(first.add_(offset), *chroma))


def _fields_apart(woven: Tensor) -> Tensor:
    apart, upper = woven.new_empty(woven.shape), (woven.shape[2] + 1) // 2
    apart[:, :, :upper], apart[:, :, upper:] = woven[:, :, 0::2], woven[:, :, 1::2].flip(2)
    return apart


def _fields_woven(apart: Tensor) -> Tensor:
    woven, upper = apart.new_empty(apart.shape), (apart.shape[2] + 1) // 2
    woven[:, :, 0::2], woven[:, :, 1::2] = apart[:, :, :upper], apart[:, :, upper:].flip(2)
    return woven
