"""Write 16-bit DNGs, and develop them."""

from __future__ import annotations

import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from vdenoise.media.exif import Exif, with_directories
from vdenoise.media.picture import Array, Picture
from vdenoise.media.raw.reader import CFA, LINEAR_RAW, Sensor, raw_page

_BYTE = 1
_ASCII = 2
_SHORT = 3
_LONG = 4
_RATIONAL = 5
_SIGNED_RATIONAL = 10
_DESCRIPTIVE = (270, 700, 33723, 50708, 50730, 50731, 50732, 50735, 50736, 51043, 51044, 51058, 51081)
_ORIGIN = (50781, 50827, 51105, 51109, 51110)
_COLOUR = (
    *range(50721, 50730),
    50778,
    50779,
    50931,
    50932,
    *range(50936, 50943),
    50964,
    50965,
    50981,
    50982,
    51107,
    51108,
)
_EXPOSURE = (33434, 33437, 34855, 36867, 37386)
_LIBRAW_PEAK_SHARE = 0.75
_GEOMETRY = (50718, 50719, 50720, 51125)
_OPCODES = (51009, 51022)
_OPCODES_BEFORE_CROPPING = 51008
_GAIN_TABLES = (52525, 52544)
_THIRD_ILLUMINANT = (*range(52529, 52536), 52537, 52538)
_VERSION = 50706
Tag = tuple[int, int, int, Any, bool]


def _rationals(code: int, values: Iterable[float], kind: int = _RATIONAL, unit: int = 10**6) -> Tag:
    pairs = [part for value in values for part in (round(value * unit), unit)]
    return code, kind, len(pairs) // 2, pairs, True


def _carried_over(origin: Path | None, sensor: Sensor, size: tuple[int, ...]) -> dict[int, Tag]:
    """The tags of a source DNG that still hold: colour, exposure, crop, lens corrections and timing."""
    if origin is None or origin.suffix.lower() != ".dng":
        return {}
    with tifffile.TiffFile(origin) as tiff:
        first = tiff.pages.first
        raw = raw_page(tiff)
        # LibRaw applies none of these, so they still hold.
        opcodes: tuple[int, ...] = _OPCODES
        # The first list counts its rows and columns from the sensor's masked border, which is not kept.
        if sensor.pattern and (raw.imagelength, raw.imagewidth) == size:
            opcodes += (_OPCODES_BEFORE_CROPPING,)
        # A reader heeds these only in a file of the version that brought them.
        newer = _GAIN_TABLES + _THIRD_ILLUMINANT
        has_newer = any(code in page.tags for page in (first, raw) for code in newer)
        wanted = [
            (first, _DESCRIPTIVE + _ORIGIN + _EXPOSURE + _COLOUR + newer + ((_VERSION,) if has_newer else ())),
            (raw, _GEOMETRY + _GAIN_TABLES + opcodes),
        ]
        tags = [page.tags[code] for page, codes in wanted for code in codes if code in page.tags]
        return {
            tag.code: (tag.code, int(tag.dtype), tag.count, _plain(tag), True)
            for tag in tags
            if tag.count and len(np.ravel(tag.value))
        }


def _plain(tag: Any) -> Any:
    """tifffile turns some values into its own forms, which it cannot write."""
    if isinstance(tag.value, dict | list):
        return tag.astuple()[3]
    return tag.value.encode() if isinstance(tag.value, str) else tag.value


def encode_dng(samples: Array, sensor: Sensor, origin: Path | None = None) -> bytes:
    """A DNG of (H, W) mosaic or (H, W, 3) linear samples."""
    tags: list[Tag] = [
        (274, _SHORT, 1, sensor.orientation, True),
        (_VERSION, _BYTE, 4, (1, 4, 0, 0), True),
        (50707, _BYTE, 4, (1, 3, 0, 0), True),
        (50708, _ASCII, 0, (sensor.camera or "Unknown camera").encode(), True),
    ]
    if sensor.pattern:
        tags += [
            (33421, _SHORT, 2, (2, 2), True),
            (33422, _BYTE, 4, tuple("RGB".index(colour) for colour in sensor.pattern), True),
            (50713, _SHORT, 2, (2, 2), True),
            _rationals(50714, sensor.black, unit=256),
            (50717, _LONG, 1, int(sensor.white), True),
        ]
    carried = _carried_over(origin, sensor, samples.shape[:2])
    if 50721 not in carried:
        tags += [_rationals(50721, sensor.xyz_to_camera, _SIGNED_RATIONAL), (50778, _SHORT, 1, 21, True)]
    if not {50728, 50729} & carried.keys():
        tags.append(_rationals(50728, sensor.neutral))
    buffer = io.BytesIO()
    tifffile.imwrite(
        buffer,
        samples,
        photometric=CFA if sensor.pattern else LINEAR_RAW,
        planarconfig=None if sensor.pattern else "contig",
        byteorder="<",
        subfiletype=0,
        metadata=None,
        software="vdenoise",
        extratags=list(({tag[0]: tag for tag in tags} | carried).values()),
    )
    exif = Exif.of_file(origin) if origin else Exif()
    is_dng = origin is not None and origin.suffix.lower() == ".dng"
    directories = exif.directories if is_dng else sensor.exposure.directories() | exif.directories
    return with_directories(buffer.getvalue(), directories, exif.described)


def keep_peak(samples: Array, noisy: Array, sensor: Sensor) -> None:
    """Leave the brightest sample of a frame that comes near white as it was, and let none be brighter.

    LibRaw, and the editors built on it, take that sample for white. Denoising it would brighten the whole image.
    """
    place = np.unravel_index(noisy.argmax(), noisy.shape)
    black = min(sensor.black)
    if noisy[place] - black > _LIBRAW_PEAK_SHARE * (sensor.white - black):
        np.minimum(samples, noisy[place], out=samples)
        samples[place] = noisy[place]


def develop(dng: bytes) -> Picture:
    """LibRaw's rendering, with the camera's white balance and the same exposure for every frame."""
    import rawpy

    with rawpy.imread(io.BytesIO(dng)) as raw:
        rgb = raw.postprocess(use_camera_wb=True, no_auto_bright=True, adjust_maximum_thr=0, output_bps=16)
    return Picture.from_rgb(rgb.astype(np.float32) / 65535)
