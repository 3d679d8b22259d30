"""TIFF stacks from microscopes: ImageJ hyperstacks and OME-TIFF, with axes for time, channels and slices.

Each channel of each slice is a time series of its own. The series are denoised one after another, a plane at a time,
and the planes are then put back in the file's own order, under its own metadata.
"""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO
from xml.sax.saxutils import quoteattr

import cv2
import numpy as np
import tifffile

from vdenoise.errors import Notify, VdenoiseError, ignore
from vdenoise.media.frames import EncodedFrame, Frame, IntraEncoder
from vdenoise.media.images import files as images
from vdenoise.media.picture import Array
from vdenoise.media.pixels import to_light

_TIME_AXES = "TIQZ"
"""In order of preference. ImageJ calls the frames of a plain stack slices, so Z is time where nothing else is."""
_OF_THE_PIXELS = {254, 255, 256, 257, 258, 259, 262, 266, 270, 273, 277, 278, 279, 282, 283, 284, 296, 305, 317, 320}
_OF_THE_PIXELS |= {322, 323, 324, 325, 330, 338, 339, 347, 530, 531, 532, 34665, 34853}
"""Tags that tifffile writes itself, or that point into the old file."""
_CLASSIC_TIFF_BYTES = 2**32 - 2**25
_AREA = 33
_BISECTIONS = 14


@dataclass(frozen=True)
class Plane:
    series: int
    page: int


def _time_series(tiff: tifffile.TiffFile) -> list[list[int]]:
    """The pages of each time series."""
    found = []
    for series in tiff.series:
        leading = [(axis, size) for axis, size in zip(series.axes, series.shape, strict=True) if axis not in "YXS"]
        shape = [size for _, size in leading]
        if tiff.is_imagej and not tiff.is_ome:
            pages = list(range(int(np.prod(shape))))
        else:
            pages = [-1 if page is None else page.index for page in series.pages]
        if len(pages) != np.prod(shape):
            return []
        axes = "".join(axis for axis, _ in leading)
        time = next((axes.index(axis) for axis in _TIME_AXES if axis in axes), None)
        grid = np.reshape(pages, shape)
        rows = grid.reshape(-1, 1) if time is None else np.moveaxis(grid, time, -1).reshape(-1, shape[time])
        found += [[page for page in row if page >= 0] for row in rows.tolist()]
    return [pages for pages in found if pages]


def open_stack(path: Path, rate: Fraction, notify: Notify = ignore) -> StackReader | None:
    """None for any file that is not a TIFF with named axes."""
    if path.suffix.lower() not in images.TIFF:
        return None
    images.header(path)
    with _opened(path) as tiff:
        is_described = tiff.is_imagej or tiff.is_ome
        series = _time_series(tiff) if is_described or tiff.is_shaped else []
        if not series or (not is_described and len(series) == 1):
            return None
        if len({(s.keyframe.shape, s.dtype) for s in tiff.series}) > 1:
            raise VdenoiseError(f"{path} holds images of different sizes or depths. Save each to a file of its own.")
        if any(len(s.levels) > 1 for s in tiff.series):
            notify(f"the smaller copies in the pyramid of {path} are left out.")
    return StackReader(path, series, rate)


def _opened(path: Path) -> tifffile.TiffFile:
    # An OME-TIFF may name other files. Only the one that the user named is read.
    return tifffile.TiffFile(path, _multifile=False)


def _read_page(tiff: tifffile.TiffFile, path: Path, page: int) -> Array:
    """(H, W, C) samples."""
    first, offset = tiff.pages.first, tiff.series[0].dataoffset
    if tiff.is_imagej and offset is not None and first.axes != "SYX":
        # Beyond 4 GB, ImageJ describes only the first page, and the others follow it.
        kind = np.dtype(tiff.byteorder + tiff.series[0].dtype.char)
        samples = np.fromfile(path, kind, first.size, offset=offset + page * first.nbytes)
        if samples.size < first.size:
            raise VdenoiseError(f"{path} is truncated: it ends within plane {page + 1}.")
        return np.atleast_3d(samples.reshape(first.shape).astype(kind.newbyteorder("=")))
    with suppress(ValueError, ImportError):
        samples = tiff.pages[page].asarray()
        return np.atleast_3d(np.moveaxis(samples, 0, -1) if first.axes == "SYX" else samples)
    return images.read_samples(path, page)


class StackReader:
    """A `Source` whose frame n, at the time n, is `planes[n]`."""

    def __init__(self, path: Path, series: list[list[int]], rate: Fraction) -> None:
        self.path, self.files, self.series_count = path, [path], len(series)
        self.planes = [Plane(number, page) for number, pages in enumerate(series) for page in pages]
        with _opened(path) as tiff:
            samples = _read_page(tiff, path, self.planes[0].page)
        self.sample_type = samples.dtype
        info = images.still_info(samples.shape[1], samples.shape[0], self._frame(samples)[1], rate)
        self.info = replace(info, frames=len(self.planes))

    def _frame(self, samples: Array) -> tuple[Frame, Any]:
        if samples.dtype == np.int16:
            samples = (samples.astype(np.int32) + 2**15).astype(np.uint16)
        return images.frame_of(samples, self.path)

    def frames(self, start: int | None = None) -> Iterator[Frame]:
        with _opened(self.path) as tiff:
            for number, plane in list(enumerate(self.planes))[start or 0 :]:
                frame = self._frame(_read_page(tiff, self.path, plane.page))[0]
                yield replace(frame, pts=number, series=plane.series)

    def timeline(self) -> list[int]:
        return list(range(len(self.planes)))


def with_means_of(noisy: Array, result: Array, limits: tuple[int, int] | None) -> Array:
    """`result` with the local means of `noisy`, since intensities are what is measured.

    Within `limits` it is rounded to whole numbers, in such a way that the mean of the whole plane stays too.
    """
    result = result + cv2.blur(cv2.blur(noisy - result, (_AREA, _AREA)), (_AREA, _AREA))
    if limits is None:
        return np.asarray(result + np.float32(noisy.mean(dtype=np.float64) - result.mean(dtype=np.float64)))
    wanted, low, high = np.rint(noisy).mean(dtype=np.float64), -1.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        rounded = np.rint(result + np.float32(middle)).clip(*limits)
        if (mean := rounded.mean(dtype=np.float64)) == wanted:
            break
        low, high = (middle, high) if mean < wanted else (low, middle)
    return np.asarray(rounded)


class StackWriter:
    """A `Sink` for a stack like the `source`, to be published as `name`. Each frame must have its `noisy` picture."""

    def __init__(self, source: StackReader, name: str) -> None:
        self.source, self.name = source, name

    def encoder(self) -> IntraEncoder:
        return IntraEncoder(self._code)

    def _code(self, frame: Frame) -> EncodedFrame:
        assert frame.noisy is not None
        kind = self.source.sample_type
        limits = None if kind.kind == "f" else (int(np.iinfo(kind).min), int(np.iinfo(kind).max))

        def samples(plane: Array) -> Array:
            return to_light(plane) if limits is None else plane * np.float32(limits[1] - limits[0]) + limits[0]

        pairs = zip(frame.noisy().planes, frame.picture().planes, strict=True)
        planes = [with_means_of(samples(noisy), samples(result), limits) for noisy, result in pairs]
        if frame.alpha:
            planes.append(frame.alpha() if limits is None else np.rint(samples(frame.alpha())))
        with tifffile.TiffWriter(buffer := io.BytesIO()) as tiff:
            images.write_page(tiff, np.stack(planes, axis=-1).astype(kind))
        return EncodedFrame(buffer.getvalue(), frame.pts, frame.duration)

    def write(self, coded: Callable[[], Iterator[EncodedFrame]], path: Path) -> None:
        unordered = path.with_name(f"{path.name}.planes")
        try:
            with unordered.open("w+b") as file:
                places = {self.source.planes[item.pts].page: (file.tell(), file.write(item.data)) for item in coded()}
                self._write_in_order(file, places, path)
        finally:
            unordered.unlink(missing_ok=True)

    def _write_in_order(self, file: BinaryIO, places: dict[int, tuple[int, int]], path: Path) -> None:
        with _opened(self.source.path) as old:

            def plane(page: int) -> Array:
                if page not in places:
                    return np.asarray(old.pages[page].asarray())
                file.seek(places[page][0])
                return np.asarray(tifffile.imread(io.BytesIO(file.read(places[page][1]))))

            first = old.pages.first
            is_large = len(places) * first.nbytes > _CLASSIC_TIFF_BYTES
            if old.is_imagej and not old.is_ome:
                # ImageJ reads the planes as one uncompressed block.
                with tifffile.TiffWriter(path, byteorder=old.byteorder) as new:
                    new.write(
                        map(plane, range(len(places))),
                        shape=(len(places), *plane(0).shape),
                        dtype=self.source.sample_type,
                        truncate=is_large,
                        **self._settings(first),
                    )
                return
            with tifffile.TiffWriter(path, bigtiff=is_large or old.is_bigtiff, byteorder=old.byteorder) as new:
                compression = None if first.compression == tifffile.COMPRESSION.NONE else "zlib"
                for page in range(len(old.pages)):
                    new.write(plane(page), compression=compression, **self._settings(old.pages[page].aspage()))

    def _settings(self, page: tifffile.TiffPage) -> dict[str, Any]:
        """How to write a page with the description, the calibration and the other tags of `page`."""
        is_rgb = page.samplesperpixel >= 3
        descriptions = [self._renamed(str(tag.value)).encode() for tag in page.tags.getall(270) or []]
        others = [tag.astuple() for tag in page.tags if tag.code not in _OF_THE_PIXELS]
        return {
            "metadata": None,
            "description": descriptions[0] if descriptions else None,
            "software": page.software or False,
            "photometric": "rgb" if is_rgb else page.photometric,
            "colormap": None if is_rgb else page.colormap,
            "resolution": [page.tags.valueof(code, (1, 1)) for code in (282, 283)],
            "resolutionunit": page.resolutionunit,
            "extratags": [*((270, 2, 0, text, True) for text in descriptions[1:]), *others],
        }

    def _renamed(self, description: str) -> str:
        """OME-XML names the file that holds its planes."""
        old = re.escape(quoteattr(self.source.path.name))
        return re.sub(f"FileName={old}", lambda _: f"FileName={quoteattr(self.name)}", description)
