"""Turn a picture into what an ordinary screen should show of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import cv2
import numpy as np

from vdenoise.media.frames import UNSPECIFIED, Source
from vdenoise.media.picture import Array, Picture, to_uint8
from vdenoise.media.pixels import from_light, is_untagged_hd, to_light
from vdenoise.media.raw.reader import RawReader
from vdenoise.media.spaces import resample
from vdenoise.pipeline.transform import Transform
from vdenoise.tensors.packing import Planes

_BT709 = (0.2126, 0.7152, 0.0722)
_BT601 = (0.299, 0.587, 0.114)
_BT2020 = (0.2627, 0.678, 0.0593)
_LUMA_WEIGHTS = {1: _BT709, 9: _BT2020, 10: _BT2020}
_PQ = 16
_HLG = 18
_WIDE_PRIMARIES = 9
_BT2020_TO_BT709 = np.array([[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]])
_REFERENCE_WHITE_NITS = 203
_HLG_PEAK_NITS = 1000
_KNEE_LIGHT = 0.5


def displayed(transform: Transform) -> Callable[[Picture], Picture]:
    """A picture is shown in the range in which the network sees it, but with its own fields and its own noise."""
    in_range = replace(transform, by_field=False, sensor_noise=None)
    return lambda picture: in_range.apply(Planes.of(picture)).picture()


def _pq_nits(signal: Array) -> Array:
    power = signal.clip(0, 1) ** (1 / 78.84375)
    return np.asarray(10000 * ((power - 0.8359375).clip(0) / (18.8515625 - 18.6875 * power)) ** (1 / 0.1593017578125))


def _hlg_nits(signal: Array) -> Array:
    signal = signal.clip(0, 1)
    scene = np.where(signal < 0.5, signal**2 / 3, (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12)
    return np.asarray(_HLG_PEAK_NITS * scene * (scene @ _BT2020)[..., None] ** 0.2)


def _rolled_off(light: Array) -> Array:
    """Highlights are squeezed in below white."""
    over = (light - _KNEE_LIGHT).clip(0)
    return np.asarray(light - over + over / (1 + over / (1 - _KNEE_LIGHT)))


@dataclass(frozen=True)
class Display:
    luma_weights: tuple[float, float, float]
    transfer: int = UNSPECIFIED
    is_wide: bool = False
    raw_gains: Array | None = None
    """For raw frames: white balance and exposure."""

    @classmethod
    def of(cls, source: Source, example: Picture) -> Display:
        info = source.info
        if isinstance(source, RawReader):
            gains = 1 / np.array(source.sensors[source.files[0]].neutral, np.float32)
            brightest = np.quantile(_raw_light(example)[::4, ::4] * gains, 0.99)
            return cls(_BT709, raw_gains=gains * np.clip(0.8 / max(brightest, 1e-6), 1, 64))
        is_bt709 = info.layout.colour != "yuv" or is_untagged_hd(info)
        weights = _BT709 if is_bt709 else _LUMA_WEIGHTS.get(info.matrix, _BT601)
        return cls(weights, info.transfer, info.primaries == _WIDE_PRIMARIES)

    @property
    def is_hdr(self) -> bool:
        return self.transfer in (_PQ, _HLG)

    def show(self, picture: Picture) -> Array:
        """(H, W, 3) bytes of RGB."""
        if self.raw_gains is not None:
            return to_uint8(from_light(_raw_light(picture) * self.raw_gains))
        rgb = self._rgb(picture)
        if not (self.is_hdr or self.is_wide):
            return to_uint8(rgb)
        to_nits = _pq_nits if self.transfer == _PQ else _hlg_nits
        light = to_nits(rgb) / _REFERENCE_WHITE_NITS if self.is_hdr else to_light(rgb)
        light = light @ _BT2020_TO_BT709.T if self.is_wide else light
        return to_uint8(from_light(_rolled_off(light) if self.is_hdr else light))

    def _rgb(self, picture: Picture) -> Array:
        if picture.colour != "yuv":
            return np.broadcast_to(picture.interleaved(), (*picture.size, 3))
        luma, u, v = (resample(plane, picture.size) for plane in picture.planes)
        for_red, for_green, for_blue = self.luma_weights
        red, blue = luma + 2 * (1 - for_red) * v, luma + 2 * (1 - for_blue) * u
        return np.stack([red, (luma - for_red * red - for_blue * blue) / for_green, blue], axis=-1)


def _raw_light(picture: Picture) -> Array:
    """The camera's linear RGB. A mosaic is filled in bilinearly, which hides none of its noise."""
    if picture.colour != "bayer":
        return to_light(picture.interleaved())
    mosaic, colours = picture.planes[0], []
    square, cross = np.outer([1, 2, 1], [1, 2, 1]) / 4, np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 4
    for cell, kernel in (([[1, 0], [0, 0]], square), ([[0, 1], [1, 0]], cross), ([[0, 0], [0, 1]], square)):
        mask = np.tile(np.array(cell, np.float32), (mosaic.shape[0] // 2, mosaic.shape[1] // 2))
        colours.append(cv2.filter2D(mosaic * mask, -1, kernel))
    return np.stack(colours, axis=-1)
