"""The one invertible step between a source's pictures and what the repairs and the networks work on.

It is made before torch is imported, and so uses only the methods of the tensors that it is given.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from vdenoise.media.picture import Array, Picture
from vdenoise.media.pixels import GAMMA, to_light
from vdenoise.noise.stabilise import SensorNoise

if TYPE_CHECKING:
    from torch import Tensor

    from vdenoise.tensors.packing import Planes

_OUTLIER_SHARE = 0.001
_NARROW = 0.25
"""Values that span less than this share of white are stretched to fit."""
_WIDE = 4.0
"""So are values that reach beyond so many times white."""
_STRETCHED_LOW = 0.1
_STRETCHED_SPAN = 0.7
_CORE_SPREADS = 12
"""The bulk of a picture lies within so many interquartile ranges of its median."""
_LONG_TAILS = 8
"""Tails are long if they are so many times as wide as the bulk."""
_WEAK_NOISE = 1.5 / 255
"""The networks remove little of noise that is a smaller share of their range than this."""
_FAINTEST_NOISE = 0.25 / 255
"""A network's own error is about as large as this, so it cannot improve on less."""
_RUN_SAMPLES = 32
_NOISIEST_SHARE = 0.95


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
    is_fixed: bool = False
    """Whether its range is to stay as it is, for a part of a frame to which it was fitted."""
    gain: float = 1.0
    offset: float = 0.0
    """A network sees value * gain + offset."""

    def _measured(self, picture: Picture) -> tuple[Array, float]:
        """The picture's brightness, and a rough sigma of the noise in its noisier parts."""
        values = np.stack(picture.planes[:1] if picture.colour == "yuv" else picture.planes).astype(np.float64)
        values = to_light(values) if self.is_linear else values
        curvature = np.abs(np.diff(values, 2, axis=2)).ravel()
        runs = curvature[: len(curvature) // _RUN_SAMPLES * _RUN_SAMPLES].reshape(-1, _RUN_SAMPLES)
        # The second differences of unit white noise have a median size of 1.65.
        return values, float(np.quantile(np.median(runs, axis=1), _NOISIEST_SHARE)) / 1.65 if len(runs) else math.inf

    def fitted(self, picture: Picture) -> tuple[Transform, bool]:
        """A transform for some whole rows of a picture, and whether its noise is then large enough to be removed.

        It is this one while its range suits the picture, so that the frames of a shot share it.
        """
        values, sigma = self._measured(picture)
        low, high = np.quantile(values, [_OUTLIER_SHARE, 1 - _OUTLIER_SHARE]).tolist()
        # A bright star or a no-data value must not squeeze the noise of all the rest out of sight.
        varying = values[..., 1:][np.diff(values, axis=2) != 0]
        if sigma < _WEAK_NOISE * (high - low) and varying.size:
            first, median, third = np.quantile(varying, [0.25, 0.5, 0.75]).tolist()
            core = varying[np.abs(varying - median) <= _CORE_SPREADS * (third - first)]
            if core.size and 0 < _LONG_TAILS * np.ptp(core) < high - low:
                low, high = float(core.min()), float(core.max())
        transform = self._spanning(low, high)
        return transform, sigma * transform.gain >= _FAINTEST_NOISE

    def _spanning(self, low: float, high: float) -> Transform:
        for transform in (self, replace(self, gain=1.0, offset=0.0)):
            darkest, brightest = (value * transform.gain + transform.offset for value in (low, high))
            if high == low or (brightest - darkest >= _NARROW and max(brightest, 1 - darkest) <= _WIDE):
                return transform
        gain = _STRETCHED_SPAN / (high - low)
        return replace(self, gain=gain, offset=_STRETCHED_LOW - low * gain)

    def apply(self, planes: Planes) -> Planes:
        """Deep samples that lie far outside the range are cut off at its limits."""
        if self.by_field:
            planes = planes.map(_fields_apart)
        if self.is_linear:
            planes = planes.map(lambda x: x.abs().pow(GAMMA).copysign(x))
        if self.sensor_noise:
            planes = planes.map(self.sensor_noise.stabilise)
        planes = _scaled(planes, self.gain, self.offset)
        return planes.map(lambda x: x.clamp(1 - _WIDE, _WIDE)) if self.is_deep else planes

    def invert(self, result: Planes, original: Callable[[], Planes]) -> Planes:
        """What `apply` cut off comes back from the `original`, unless a repair has replaced it."""
        planes = _scaled(result, 1 / self.gain, -self.offset / self.gain)
        if self.sensor_noise:
            planes = planes.map(self.sensor_noise.restore)
        if self.is_linear:
            planes = planes.map(lambda x: x.abs().pow(1 / GAMMA).copysign(x))
        planes = self._woven(planes)
        if not self.is_deep:
            return planes
        before = original()
        groups = []
        seen, results = self._woven(self.apply(before)), self._woven(result)
        for own, given, made, value in zip(before.groups, seen.groups, results.groups, planes.groups, strict=True):
            is_beyond = ((given - 0.5).abs_() >= _WIDE - 0.5) & ((made - 0.5).abs_() > _WIDE / 2)
            groups.append(own.where(is_beyond | (made == given), value))
        return replace(planes, groups=tuple(groups))

    def _woven(self, planes: Planes) -> Planes:
        return planes.map(_fields_woven) if self.by_field else planes


def _scaled(planes: Planes, gain: float, offset: float) -> Planes:
    if (gain, offset) == (1, 0):
        return planes
    # Chroma stays centred on zero.
    first, *chroma = (group * gain for group in planes.groups)
    return replace(planes, groups=(first.add_(offset), *chroma))


def _fields_apart(woven: Tensor) -> Tensor:
    apart = woven.new_empty(woven.shape)
    upper = (woven.shape[2] + 1) // 2
    apart[:, :, :upper] = woven[:, :, 0::2]
    apart[:, :, upper:] = woven[:, :, 1::2].flip(2)
    return apart


def _fields_woven(apart: Tensor) -> Tensor:
    woven = apart.new_empty(apart.shape)
    upper = (apart.shape[2] + 1) // 2
    woven[:, :, 0::2] = apart[:, :, :upper]
    woven[:, :, 1::2] = apart[:, :, upper:].flip(2)
    return woven
