"""Read raw frames: whatever LibRaw opens, and bare mosaics in TIFF."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from vdenoise.errors import Notify, UsageError, VdenoiseError, ignore, require_choice
from vdenoise.media.exif import MAKE, MODEL, Exif, Exposure
from vdenoise.media.frames import Frame, check_size
from vdenoise.media.images import files as images
from vdenoise.media.layout import Layout
from vdenoise.media.picture import Array, Picture
from vdenoise.media.pixels import from_light, to_light
from vdenoise.media.video.probe import require_file

_SUFFIXES = (
    "3fr ari arw bay cap cr2 cr3 crw dcr dcs dng erf fff iiq k25 kdc "
    "mdc mef mos mrw nef nrw orf pef raf raw rw2 rwl sr2 srf srw x3f"
)
RAW = frozenset(f".{suffix}" for suffix in _SUFFIXES.split())
PATTERNS = ("RGGB", "GRBG", "GBRG", "BGGR")
"""In the order of the red sample's place in the 2x2 cell."""
_XYZ_TO_SRGB = np.array([[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.2040, 1.0570]])
CFA = 32803
LINEAR_RAW = 34892
_ACTIVE_AREA = 50829
_ORIENTATION_OF_FLIP = (1, 2, 4, 3, 5, 8, 6, 7)


@dataclass(frozen=True)
class Sensor:
    """What the numbers of a raw frame mean."""

    pattern: str | None
    """None where there is no Bayer mosaic, and the samples are the camera's linear RGB."""
    black: tuple[float, ...] = (0, 0, 0, 0)
    """For each place in the 2x2 cell, row by row."""
    white: float = 65535
    neutral: tuple[float, ...] = (1, 1, 1)
    xyz_to_camera: tuple[float, ...] = tuple(_XYZ_TO_SRGB.ravel())
    orientation: int = 1
    camera: str = ""
    exposure: Exposure = field(default_factory=Exposure)

    @classmethod
    def bare(cls, pattern: str, black: float | None, white: float | None) -> Sensor:
        require_choice("Bayer pattern", pattern.upper(), PATTERNS)
        sensor = cls(pattern.upper(), (black or 0,) * 4, white or 65535)
        if not 0 <= sensor.black[0] < sensor.white <= 65535:
            raise UsageError("the levels must satisfy 0 <= black < white <= 65535.")
        return sensor

    def _black_plane(self, shape: tuple[int, ...]) -> Array:
        cell = np.array(self.black, np.float32).reshape(2, 2)
        return np.tile(cell, (shape[0] // 2 + 1, shape[1] // 2 + 1))[: shape[0], : shape[1]]

    def to_picture(self, samples: Array) -> Picture:
        """A mosaic becomes RGGB by gaining a mirrored row or column; linear RGB is gamma encoded."""
        if self.pattern is None:
            return Picture.from_rgb(from_light(samples.astype(np.float32) / np.float32(self.white)))
        black = self._black_plane(samples.shape)
        rows, columns = divmod(PATTERNS.index(self.pattern), 2)
        padding = ((rows, (samples.shape[0] + rows) % 2), (columns, (samples.shape[1] + columns) % 2))
        return Picture(
            (np.pad((samples - black) / (np.float32(self.white) - black), padding, mode="reflect"),), "bayer"
        )

    def to_samples(self, picture: Picture, shape: tuple[int, ...]) -> Array:
        """The inverse of `to_picture`, as 16-bit numbers."""
        if self.pattern is None:
            values = to_light(picture.interleaved()) * self.white
        else:
            black = self._black_plane(shape)
            rows, columns = divmod(PATTERNS.index(self.pattern), 2)
            values = (
                picture.planes[0][rows : rows + shape[0], columns : columns + shape[1]] * (self.white - black) + black
            )
        return np.asarray(np.clip(values + 0.5, 0, 65535), np.uint16)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import rawpy

    require_file(path)
    try:
        with path.open("rb") as file, rawpy.imread(file) as raw:
            check_size(path, raw.sizes.width, raw.sizes.height)
            yield raw
    except rawpy.LibRawError as error:
        raise VdenoiseError(f"cannot read {path}: it is damaged, or not a raw file that LibRaw knows.") from error


def _camera_name(path: Path) -> str:
    with suppress(ValueError, IndexError), tifffile.TiffFile(path) as tiff:
        if unique := tiff.pages.first.tags.valueof(50708):
            return str(unique).strip()
    exif = Exif.of_file(path)
    return " ".join(exif.value(code).split(b"\0")[0].decode(errors="replace").strip() for code in (MAKE, MODEL)).strip()


def applied_matrix(path: Path) -> Array:
    """The matrix from camera colours to sRGB that LibRaw applies. For some cameras it has one, but does not tell."""
    import rawpy

    linear = {"half_size": True, "gamma": (1, 1), "no_auto_bright": True, "output_bps": 16}
    with _opened(path) as raw:
        camera, srgb = (
            np.atleast_3d(raw.postprocess(output_color=space, **linear))[::2, ::2].astype(float)
            for space in (rawpy.ColorSpace.raw, rawpy.ColorSpace.sRGB)
        )
    unclipped = ((srgb > 0) & (srgb < 65535)).all(axis=2)
    fitted, _, rank, _ = np.linalg.lstsq(camera[unclipped], srgb[unclipped], rcond=1e-3)
    return fitted.T if rank == 3 else np.eye(3)


def _active_area(raw: Any, path: Path) -> tuple[slice, slice]:
    """The rows and columns that hold the image. LibRaw moves a DNG's odd origin on by one, and so loses a line."""
    sizes = raw.sizes
    top, left = sizes.top_margin, sizes.left_margin
    if path.suffix.lower() == ".dng":
        with tifffile.TiffFile(path) as tiff:
            area = raw_page(tiff).tags.valueof(_ACTIVE_AREA)
        if area is not None and top - area[0] in (0, 1) and left - area[1] in (0, 1):
            top, left = area[:2]
    return slice(top, sizes.top_margin + sizes.height), slice(left, sizes.left_margin + sizes.width)


def raw_page(tiff: tifffile.TiffFile) -> Any:
    """The page of a DNG that holds the sensor's samples, and not a preview."""
    first = tiff.pages.first
    pages = (page.keyframe for page in [first, *(first.pages or [])])
    return next((page for page in pages if page is not None and page.photometric in (CFA, LINEAR_RAW)), first)


def _stated_matrix(raw: Any) -> Array | None:
    """LibRaw's matrix from white-balanced camera colours to sRGB, if it tells."""
    return np.array(raw.color_matrix[:, :3], float) if raw.color_matrix.any() else None


def _exposure(raw: Any) -> Exposure:
    other = raw.other
    return Exposure(other.shutter_speed, other.aperture, other.iso_speed, other.focal_length)


def _sensor(raw: Any, path: Path, find_matrix: Callable[[], Array]) -> Sensor:
    gains = next((g[:3] for g in (raw.camera_whitebalance, raw.daylight_whitebalance) if min(g[:3]) > 0), (1, 1, 1))
    matrix = np.array(raw.rgb_xyz_matrix[:3], float)
    if not matrix.any():
        to_srgb = find_matrix() if (stated := _stated_matrix(raw)) is None else stated
        matrix = np.linalg.pinv(to_srgb * np.maximum(raw.daylight_whitebalance[:3], 1e-3)) @ _XYZ_TO_SRGB
    neutral = tuple(gains[1] / gain for gain in gains)
    linear = Sensor(
        pattern=None,
        neutral=neutral,
        xyz_to_camera=tuple(matrix.ravel()),
        orientation=_ORIENTATION_OF_FLIP[raw.sizes.flip & 7],
        camera=_camera_name(path),
        exposure=_exposure(raw),
    )
    if raw.raw_pattern is None or raw.raw_pattern.shape != (2, 2):
        return linear
    cell = raw.raw_colors[_active_area(raw, path)][:2, :2].ravel()
    if (pattern := "".join(chr(raw.color_desc[index]) for index in cell)) not in PATTERNS:
        return linear
    # LibRaw lays the pattern of black levels from its own origin, even where it has moved that.
    black = tuple(raw.black_level_per_channel[index] for index in raw.raw_colors_visible[:2, :2].ravel())
    return replace(linear, pattern=pattern, black=black, white=raw.white_level)


def _samples(raw: Any, sensor: Sensor, path: Path) -> Array:
    import rawpy

    if sensor.pattern:
        return np.array(raw.raw_image[_active_area(raw, path)])
    plain = {"gamma": (1, 1), "no_auto_bright": True, "user_wb": [1, 1, 1, 1], "user_flip": 0, "adjust_maximum_thr": 0}
    developed = raw.postprocess(output_color=rawpy.ColorSpace.raw, output_bps=16, **plain)
    return np.array(np.broadcast_to(np.atleast_3d(developed), (*developed.shape[:2], 3)))


@dataclass
class RawReader:
    """A `Source` of raw frames, which must all come from one camera. With `bare`, the files are plain TIFF mosaics."""

    files: list[Path]
    rate: Fraction | None = None
    bare: Sensor | None = None
    notify: Notify = ignore
    sensors: dict[Path, Sensor] = field(default_factory=dict)

    def __post_init__(self) -> None:
        first, seen = self.files[0], {}
        for file in self.files:
            samples = self.read(file)
            sensor = self.sensors[file]
            seen[file] = (
                f"{samples.shape[1]}x{samples.shape[0]} {sensor.pattern or 'RGB'} ({sensor.camera or 'no camera'})"
            )
            if seen[file] != seen[first]:
                raise VdenoiseError(f"{file} is {seen[file]}, but {first.name} is {seen[first]}.")
        self.is_bayer = self.sensors[first].pattern is not None
        if not self.is_bayer:
            self.notify(f"{first} holds no Bayer mosaic, so it is denoised as RGB; a DNG made from it is linear.")
        info = images.still_info(
            samples.shape[1], samples.shape[0], Layout("rgb", 16), self.rate or _cinema_rate(first)
        )
        self.info = replace(info, frames=len(self.files))

    @cached_property
    def _applied_matrix(self) -> Array:
        """Finding it takes two developments, and the burst has one camera."""
        return applied_matrix(self.files[0])

    def read(self, file: Path) -> Array:
        """The samples of `file`, whose `Sensor` is then in `sensors`."""
        if self.bare:
            images.header(file)
            samples = images.read_samples(file)
            if samples.shape[2] != 1 or samples.dtype.kind != "u":
                raise VdenoiseError(f"{file} is not bare Bayer data, which has one channel of whole numbers.")
            self.sensors[file] = self.bare
            return samples[..., 0]
        with _opened(file) as raw:
            self.sensors[file] = _sensor(raw, file, lambda: self._applied_matrix)
            return _samples(raw, self.sensors[file], file)

    def frames(self, start: int | None = None) -> Iterator[Frame]:
        for number in range(start or 0, len(self.files)):
            file = self.files[number]
            samples = self.read(file)
            yield Frame(number, 1, partial(self.sensors[file].to_picture, samples), origin=file)

    def timeline(self) -> list[int]:
        return list(range(len(self.files)))


def _cinema_rate(path: Path) -> Fraction:
    if path.suffix.lower() == ".dng":
        with tifffile.TiffFile(path) as tiff:
            if (rate := tiff.pages.first.tags.valueof(51044)) and min(rate[:2]) > 0:
                return Fraction(rate[0], rate[1])
    return Fraction(25)
