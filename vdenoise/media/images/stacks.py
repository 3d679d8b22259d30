"""TIFF stacks from microscopes: ImageJ hyperstacks and OME-TIFF, with axes for time, channels and slices,
in one file or in a folder of them.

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
from itertools import groupby
from pathlib import Path
from typing import Any, BinaryIO
from xml.sax.saxutils import quoteattr

import cv2
import numpy as np
import tifffile

from vdenoise.errors import Notify, VdenoiseError, ignore
from vdenoise.media.frames import EncodedFrame, Frame, IntraEncoder
from vdenoise.media.images import files as images
from vdenoise.media.images.tiff import tags_of, write_page
from vdenoise.media.picture import Array

_TIME_AXES = "TIQZ"
"""In order of preference. ImageJ calls the frames of a plain stack slices, so Z is time where nothing else is."""
_CLASSIC_TIFF_BYTES = 2**32 - 2**25
_TIFF_DATA = re.compile(r"<((?:\w+:)?TiffData)\b[^>]*(?<!/)>.*?</\1>", re.DOTALL)
_AREA_SIDE_PIXELS = 33
_BISECTIONS = 14


@dataclass(frozen=True)
class Plane:
    series: int
    file: Path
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


def _planes_of_one(path: Path, notify: Notify) -> list[Plane]:
    """Empty for a file that has no named axes."""
    with _opened(path) as tiff:
        is_described = tiff.is_imagej or tiff.is_ome
        series = _time_series(tiff) if is_described or tiff.is_shaped else []
        if not series or (not is_described and len(series) == 1):
            return []
        if len({(s.keyframe.shape, s.dtype) for s in tiff.series}) > 1:
            raise VdenoiseError(f"{path} holds images of different sizes or depths. Save each to a file of its own.")
        if any(len(s.levels) > 1 for s in tiff.series):
            notify(f"the smaller copies in the pyramid of {path} are left out.")
    return [Plane(number, path, page) for number, pages in enumerate(series) for page in pages]


def _slices(path: Path) -> list[int]:
    """The pages that are pictures of their own, and not thumbnails of the first."""
    with _opened(path) as tiff:
        if tiff.is_imagej and not tiff.is_ome:
            return sorted(page for pages in _time_series(tiff) for page in pages)
        first = tiff.pages.first
        return [
            index for index, page in enumerate(tiff.pages) if (page.shape, page.dtype) == (first.shape, first.dtype)
        ]


def _planes_of_many(files: list[Path], notify: Notify) -> list[Plane]:
    """Each file is one moment, unless it has a time axis of its own. Empty if each has only one picture."""
    slices = {file: _slices(file) for file in files}
    if all(len(pages) <= 1 for pages in slices.values()):
        return []
    with _opened(files[0]) as tiff:
        has_time = bool(tiff.series) and "T" in tiff.series[0].axes and len(_time_series(tiff)) < len(slices[files[0]])
    if not has_time:
        planes = [Plane(at, file, page) for file, pages in slices.items() for at, page in enumerate(pages)]
        return sorted(planes, key=lambda plane: plane.series)
    planes = []
    for file, pages in slices.items():
        first = planes[-1].series + 1 if planes else 0
        own = _planes_of_one(file, notify) or [Plane(0, file, page) for page in pages]
        planes += [replace(plane, series=first + plane.series) for plane in own]
    return planes


def open_stack(files: list[Path], rate: Fraction, notify: Notify = ignore, *, is_one_file: bool) -> StackReader | None:
    """None unless they are TIFFs with named axes, or a folder of TIFFs with several pictures each."""
    if files[0].suffix.lower() not in images.TIFF:
        return None
    sizes = [images.header(file)[:2] for file in files]
    planes = _planes_of_one(files[0], notify) if is_one_file else _planes_of_many(files, notify)
    if planes and len(set(sizes)) > 1:
        odd = next(file for file, size in zip(files, sizes, strict=True) if size != sizes[0])
        raise VdenoiseError(f"{odd} has pictures of another size than {files[0].name}.")
    return StackReader(files, planes, rate, is_one_file=is_one_file) if planes else None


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

    def __init__(self, files: list[Path], planes: list[Plane], rate: Fraction, *, is_one_file: bool) -> None:
        self.files, self.planes, self.is_one_file, self.series_count = files, planes, is_one_file, planes[-1].series + 1
        with _opened(planes[0].file) as tiff:
            samples = _read_page(tiff, planes[0].file, planes[0].page)
        self.sample_type = samples.dtype
        info = images.still_info(samples.shape[1], samples.shape[0], self._frame(samples, files[0])[1], rate)
        self.info = replace(info, frames=len(self.planes))

    def _frame(self, samples: Array, file: Path) -> tuple[Frame, Any]:
        if samples.dtype != self.sample_type:
            raise VdenoiseError(f"{file} holds {samples.dtype} samples, unlike {self.files[0].name}.")
        if samples.dtype == np.int16:
            samples = (samples.astype(np.int32) + 2**15).astype(np.uint16)
        return images.frame_of(samples, file)

    def frames(self, start: int | None = None) -> Iterator[Frame]:
        for file, planes in groupby(list(enumerate(self.planes))[start or 0 :], key=lambda item: item[1].file):
            with _opened(file) as tiff:
                for number, plane in planes:
                    frame = self._frame(_read_page(tiff, file, plane.page), file)[0]
                    yield replace(frame, pts=number, series=plane.series)

    def timeline(self) -> list[int]:
        return list(range(len(self.planes)))


def with_means_of(noisy: Array, result: Array, limits: tuple[int, int] | None) -> Array:
    """`result` with the local means of `noisy`, since intensities are what is measured.

    Within `limits` it is rounded to whole numbers, in such a way that the mean of the whole plane stays too.
    """
    # A sample that was left alone, such as a no-data value, stays as it is.
    is_changed = result != noisy
    lost = np.where(is_changed, noisy - result, np.float32(0))
    result = result + is_changed * cv2.blur(
        cv2.blur(lost, (_AREA_SIDE_PIXELS, _AREA_SIDE_PIXELS)), (_AREA_SIDE_PIXELS, _AREA_SIDE_PIXELS)
    )
    if limits is None:
        still_lost = (noisy - result).sum(dtype=np.float64) / max(1, is_changed.sum())
        return np.asarray(result + is_changed * np.float32(still_lost))
    wanted = np.rint(noisy).mean(dtype=np.float64)
    low = -1.0
    high = 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        rounded = np.rint(result + is_changed * np.float32(middle)).clip(*limits)
        if (mean := rounded.mean(dtype=np.float64)) == wanted:
            break
        low, high = (middle, high) if mean < wanted else (low, middle)
    return np.asarray(rounded)


class StackWriter:
    """A `Sink` for a stack like the `source`: a file to be published as `name`, or a folder with the source's names.

    Each frame must have its `noisy` picture.
    """

    def __init__(self, source: StackReader, name: str, notify: Notify = ignore) -> None:
        self.source, self.name = source, name
        with _opened(source.files[0]) as tiff:
            if source.is_one_file and _without_siblings(xml := tiff.ome_metadata or "", source.files[0].name) != xml:
                notify(
                    f"{source.files[0]} is one file of an OME set, and {name} names none of the others. "
                    "Give their folder to denoise the whole set."
                )

    def encoder(self) -> IntraEncoder:
        return IntraEncoder(self._code)

    def _code(self, frame: Frame) -> EncodedFrame:
        assert frame.noisy is not None
        kind = self.source.sample_type
        limits = None if kind.kind == "f" else (int(np.iinfo(kind).min), int(np.iinfo(kind).max))

        def samples(plane: Array) -> Array:
            assert limits is not None
            return plane * np.float32(limits[1] - limits[0]) + limits[0]

        if limits is None:
            before, after = (
                images.float_samples(each).transpose(2, 0, 1) for each in (replace(frame, picture=frame.noisy), frame)
            )
        else:
            before, after = (np.stack(list(map(samples, picture().planes))) for picture in (frame.noisy, frame.picture))
        planes = [with_means_of(noisy, result, limits) for noisy, result in zip(before, after, strict=True)]
        if frame.alpha:
            planes.append(frame.alpha() if limits is None else np.rint(samples(frame.alpha())))
        with tifffile.TiffWriter(buffer := io.BytesIO()) as tiff:
            write_page(tiff, np.stack(planes, axis=-1).astype(kind))
        return EncodedFrame(buffer.getvalue(), frame.pts, frame.duration)

    def write(self, coded: Callable[[], Iterator[EncodedFrame]], path: Path) -> None:
        unordered = path.with_name(f"{path.name}.planes")
        try:
            with unordered.open("w+b") as file:
                places: dict[Path, dict[int, tuple[int, int]]] = {origin: {} for origin in self.source.files}
                for item in coded():
                    plane = self.source.planes[item.pts]
                    places[plane.file][plane.page] = (file.tell(), file.write(item.data))
                if not self.source.is_one_file:
                    path.mkdir()
                for origin, own in places.items():
                    self._write_in_order(file, own, origin, path if self.source.is_one_file else path / origin.name)
                self._planes_written = sum(map(len, places.values()))
        finally:
            unordered.unlink(missing_ok=True)

    def count(self, path: Path) -> int:
        """Its files may also have pages that were only copied."""
        pictures = sum(len(_slices(file)) for file in (path.iterdir() if path.is_dir() else [path]))
        return min(pictures, self._planes_written)

    def _write_in_order(self, file: BinaryIO, places: dict[int, tuple[int, int]], origin: Path, path: Path) -> None:
        with _opened(origin) as old:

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
        """How to write a page like `page`."""
        is_rgb = page.samplesperpixel >= 3
        colours = {"photometric": "rgb" if is_rgb else page.photometric, "colormap": None if is_rgb else page.colormap}
        return tags_of(page, page.parent.byteorder, self._renamed) | colours

    def _renamed(self, description: str) -> str:
        """OME-XML names the files that hold its planes. In a folder they all keep their names."""
        if not self.source.is_one_file:
            return description
        own = self.source.files[0].name
        return _without_siblings(description, own).replace(
            f"FileName={quoteattr(own)}", f"FileName={quoteattr(self.name)}"
        )


def _without_siblings(xml: str, own: str) -> str:
    """OME-XML without the planes that lie in other files than its `own`, which are still noisy."""
    uuid = re.search(r'<(?:\w+:)?OME\b[^>]*\bUUID="([^"]+)"', xml)

    def is_own(planes: str) -> bool:
        return "FileName=" not in planes or f"FileName={quoteattr(own)}" in planes or bool(uuid and uuid[1] in planes)

    return _TIFF_DATA.sub(lambda planes: planes[0] if is_own(planes[0]) else "", xml)
