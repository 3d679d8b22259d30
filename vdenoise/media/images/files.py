"""Single images: PNG, JPEG, WebP, BMP, TIFF, EXR and DPX."""

from __future__ import annotations

import io
import struct
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av
import cv2
import numpy as np
import tifffile

from vdenoise.errors import VdenoiseError
from vdenoise.media.exif import Exif, with_directories
from vdenoise.media.frames import LIMITS, MAX_PIXELS, Frame, VideoInfo, check_size
from vdenoise.media.images import dpx, exr
from vdenoise.media.images.chunks import with_chunks_of, with_pixel_aspect
from vdenoise.media.images.metadata import Portable
from vdenoise.media.images.tiff import tags_of, write_page
from vdenoise.media.layout import Layout
from vdenoise.media.picture import Array, Picture
from vdenoise.media.pixels import from_av, from_light, layout_of, planar_format, plane_views, to_av, to_light
from vdenoise.media.samples import Samples
from vdenoise.media.video.probe import open_input, require_file

TIFF = frozenset({".tif", ".tiff"})
IMAGE_SUFFIXES = TIFF | {".png", ".jpg", ".jpeg", ".webp", ".bmp", ".exr", ".dpx"}
_MOST_PIXELS_A_BYTE = 10_000
_WITH_CHUNKS = {".png": "png", ".jpg": "jpeg", ".jpeg": "jpeg"}
_JPEG_SETTINGS = [cv2.IMWRITE_JPEG_QUALITY, 97]
_OPENCV_SETTINGS = {".jpg": _JPEG_SETTINGS, ".jpeg": _JPEG_SETTINGS, ".webp": [cv2.IMWRITE_WEBP_QUALITY, 101]}

cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)


def still_info(width: int, height: int, layout: Layout, rate: Fraction = Fraction(25)) -> VideoInfo:
    return VideoInfo(width, height, layout, rate, 1 / rate)


class Header(NamedTuple):
    width: int
    height: int
    pages: int = 1
    pixel_aspect: Fraction | None = None


def header(path: Path) -> Header:
    """Without decoding."""
    require_file(path)
    try:
        found = _header(path)
    except (ValueError, IndexError, struct.error) as error:
        raise VdenoiseError(f"cannot read the image {path}.") from error
    check_size(path, found.width, found.height)
    if not found.width:
        raise VdenoiseError(f"cannot read the image {path}: it is damaged, or it exceeds {LIMITS}.")
    # Resolutions in dots per inch are often a little apart, through rounding.
    is_square = not found.pixel_aspect or abs(found.pixel_aspect - 1) < 0.002
    return found._replace(pixel_aspect=None) if is_square else found


def _header(path: Path) -> Header:
    suffix = path.suffix.lower()
    if suffix == ".exr":
        colour = exr.colour_of(path)
        return Header(*colour.display.size[::-1], pixel_aspect=colour.pixel_aspect)
    if suffix in TIFF:
        with tifffile.TiffFile(path) as tiff:
            first = tiff.pages.first
            across, down = first.get_resolution()
            aspect = Fraction(down / across).limit_denominator(1000) if across > 0 else None
            return Header(first.imagewidth, first.imagelength, len(tiff.pages), aspect)
    if suffix == ".dpx":
        with path.open("rb") as file:
            if storage := dpx.Storage.of(start := file.read(dpx.HEADER_BYTES)):
                return Header(storage.width, storage.height, pixel_aspect=dpx.pixel_aspect(start))
    # A small file that claims a huge picture must not get the memory for it. Only WebP can pack one so tightly.
    most = MAX_PIXELS if suffix == ".webp" else min(MAX_PIXELS, _MOST_PIXELS_A_BYTE * path.stat().st_size)
    try:
        with open_input(path, most_pixels=most) as container:
            stream = container.streams.video[0]
            return Header(stream.width, stream.height, pixel_aspect=stream.codec_context.sample_aspect_ratio)
    except VdenoiseError:
        return Header(0, 0)


def read_samples(path: Path, page: int = 0) -> Array:
    """The stored samples as (H, W, C), in the order R, G, B, alpha."""
    if path.suffix.lower() in TIFF:
        # tifffile reads every layout but needs an add-on for LZW; OpenCV has LZW but premultiplies alpha.
        with suppress(ValueError, ImportError), tifffile.TiffFile(path) as tiff:
            stored = tiff.pages[page].keyframe
            if stored is not None and stored.photometric in (1, 2, 32803):
                samples = tiff.pages[page].asarray()
                return np.atleast_3d(np.moveaxis(samples, 0, -1) if stored.axes == "SYX" else samples)
        pages = cv2.imdecodemulti(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED, None, (page, page + 1))[1]
        decoded = pages[0] if pages else None
    else:
        data = np.fromfile(path, np.uint8)
        decoded = cv2.imdecode(data, cv2.IMREAD_UNCHANGED) if len(data) else None
    if decoded is None:
        raise VdenoiseError(f"cannot read the image {path}.")
    return _swap_red_and_blue(np.atleast_3d(decoded))


def _swap_red_and_blue(samples: Array) -> Array:
    return samples if samples.shape[2] < 3 else samples[..., [2, 1, 0, 3][: samples.shape[2]]]


def read_image(path: Path, page: int = 0, canvas: exr.Window | None = None) -> tuple[Frame, Layout]:
    """One picture as a frame at time zero. An EXR is read onto `canvas`, or else onto its own."""
    if path.suffix.lower() == ".exr":
        return frame_of(exr.read(path, canvas or exr.canvas_of([path])), path)
    if path.suffix.lower() != ".dpx":
        return frame_of(read_samples(path, page), path)
    try:
        if storage := dpx.Storage.of(data := path.read_bytes()):
            return frame_of(dpx.decode(data, storage), path, storage.bits)
        with open_input(path) as container:
            decoded = next(container.decode(video=0))
    except (av.FFmpegError, StopIteration, ValueError) as error:
        raise VdenoiseError(f"cannot read the image {path}.") from error
    layout = layout_of(decoded.format.name, decoded.color_range)
    return replace(from_av(decoded, still_info(decoded.width, decoded.height, layout), 0, 1), origin=path), layout


def frame_of(samples: Array, path: Path, bits: int | None = None) -> tuple[Frame, Layout]:
    """(H, W, C) samples of the file `path` as a frame at time zero. They may have fewer `bits` than their type."""
    if samples.dtype.kind != "f" and samples.dtype not in (np.uint8, np.uint16):
        raise VdenoiseError(f"{path} holds {samples.dtype} samples; only 8-bit, 16-bit and floating point are read.")
    if samples.shape[2] == 2:
        samples = samples[..., [0, 0, 0, 1]]
    depth = 32 if samples.dtype.kind == "f" else bits or 8 * samples.itemsize
    layout = Layout("grey" if samples.shape[2] == 1 else "rgb", depth, alpha=samples.shape[2] > 3)

    def plane(index: int) -> Array:
        return np.asarray(samples[..., index].astype(np.float32) / (1 if depth == 32 else 2**depth - 1))

    def from_linear() -> Picture:
        return Picture(tuple(from_light(plane(index)) for index in range(min(3, samples.shape[2]))), layout.colour)

    picture = from_linear if depth == 32 else Samples.of_interleaved(samples[..., :3], depth)
    return Frame(0, 1, picture, (lambda: plane(3)) if layout.alpha else None, path, decoded=samples), layout


def float_samples(frame: Frame) -> Array:
    """The (H, W, C) linear light of a frame without its alpha. A sample that was left alone is the file's own again.

    The gamma that floats are read with and its inverse do not cancel exactly, and a no-data value must stay exact.
    """
    picture = frame.picture().interleaved()
    with np.errstate(over="ignore"):
        light = to_light(picture)
    own = frame.decoded
    is_own = isinstance(own, np.ndarray) and own.dtype.kind == "f" and own.shape[:2] == light.shape[:2]
    if frame.noisy is None or not is_own:
        return light
    return np.where(picture == frame.noisy().interleaved(), own[..., : light.shape[2]], light).astype(np.float32)


def stored_layout(source: Layout, suffix: str) -> Layout:
    """The nearest that an image format comes to `source`."""
    bits = 8 if source.bits == 8 else 16 if source.bits < 32 or suffix not in TIFF else 32
    bits = 32 if suffix == ".exr" else bits if suffix in TIFF | {".png", ".dpx"} else 8
    if suffix == ".dpx" and source.bits in (10, 12, 32):
        bits = source.bits
    return Layout(
        "grey" if source.colour == "grey" else "rgb", bits, alpha=source.alpha and suffix not in (".jpg", ".jpeg")
    )


def _samples(frame: Frame, info: VideoInfo, layout: Layout) -> Array:
    if layout.bits == info.layout.bits == 32:
        return np.dstack([float_samples(frame), *([frame.alpha()] if frame.alpha else [])])
    built = to_av(frame, info, replace(info, layout=layout), planar_format(layout))
    return np.stack(plane_views(built, layout), axis=-1)


def encode_image(frame: Frame, info: VideoInfo, suffix: str, layout: Layout, canvas: exr.Window | None = None) -> bytes:
    """The file of one frame, with the metadata of the picture that it came from.

    `layout` is a `stored_layout`, and `canvas` is as for `read_image`.
    """
    origin = frame.origin
    samples = _samples(frame, info, layout)
    aspect = info.pixel_aspect
    if suffix == ".dpx":
        before = origin.read_bytes() if origin and origin.suffix.lower() == suffix else b""
        return dpx.encode(samples, layout.bits, before, aspect)
    if suffix == ".exr":
        return exr.encode(samples, origin, canvas if canvas and canvas.size == samples.shape[:2] else None, aspect)
    if suffix in TIFF:
        return _encode_tiff(samples, origin, aspect)
    settings = _OPENCV_SETTINGS.get(suffix, [])
    pixels = _swap_red_and_blue(samples)
    if origin and suffix in _WITH_CHUNKS and _WITH_CHUNKS[suffix] == _WITH_CHUNKS.get(origin.suffix.lower()):
        bare = cv2.imencode(suffix, pixels, settings)[1].tobytes()
        return with_chunks_of(origin.read_bytes(), bare) or bare
    coded = cv2.imencodeWithMetadata(suffix, pixels, *Portable.of(origin).for_opencv(), settings)[1].tobytes()
    return with_pixel_aspect(coded, aspect) if aspect and aspect != 1 else coded


def _encode_tiff(samples: Array, origin: Path | None, aspect: Fraction | None) -> bytes:
    blocks = Portable.of(origin)
    tags = blocks.as_tags() | (
        {"resolution": [(1, 1), aspect.as_integer_ratio()], "resolutionunit": 1} if aspect else {}
    )
    if origin and origin.suffix.lower() in TIFF:
        with tifffile.TiffFile(origin) as old:
            first = old.pages.first
            # The description of a stack, or of another shape, would be wrong for this one page.
            is_alike = len(old.pages) == 1 and (first.imagelength, first.imagewidth) == samples.shape[:2]
            tags = tags_of(first, "<")
            if not is_alike and (old.is_shaped or old.is_imagej or old.is_ome):
                tags["description"] = None
            tags |= {"extrasamples": first.extrasamples} if len(first.extrasamples) == samples.shape[2] - 3 == 1 else {}
    with tifffile.TiffWriter(buffer := io.BytesIO(), byteorder="<") as tiff:
        write_page(tiff, samples, tags)
    exif = Exif.of_block(blocks.exif)
    return with_directories(buffer.getvalue(), exif.directories, exif.described)
