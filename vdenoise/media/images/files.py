"""Single images: PNG, JPEG, WebP and BMP with their metadata, TIFF with its stacks, and EXR."""

from __future__ import annotations

import io
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import cv2
import numpy as np
import tifffile

from vdenoise.errors import VdenoiseError
from vdenoise.media.frames import Frame, Layout, VideoInfo, check_size
from vdenoise.media.picture import Array, Picture
from vdenoise.media.pixels import from_av, from_light, layout_of, planar_format, plane_views, to_av
from vdenoise.media.samples import Samples
from vdenoise.media.video.probe import open_input, require_file

TIFF = frozenset({".tif", ".tiff"})
IMAGE_SUFFIXES = TIFF | {".png", ".jpg", ".jpeg", ".webp", ".bmp", ".exr"}
_TURNS = {
    2: (-1, 0, 0, 1),
    3: (-1, 0, 0, -1),
    4: (1, 0, 0, -1),
    5: (0, 1, 1, 0),
    6: (0, 1, -1, 0),
    7: (0, -1, -1, 0),
    8: (0, -1, 1, 0),
}

cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)


def still_info(width: int, height: int, layout: Layout, rate: Fraction = Fraction(25)) -> VideoInfo:
    return VideoInfo(width, height, layout, rate, 1 / rate)


def header(path: Path) -> tuple[int, int, int]:
    """Width, height and number of pages, without decoding."""
    require_file(path)
    try:
        if path.suffix.lower() in TIFF:
            with tifffile.TiffFile(path) as tiff:
                width, height, pages = tiff.pages.first.imagewidth, tiff.pages.first.imagelength, len(tiff.pages)
        else:
            with open_input(path) as container:
                width, height, pages = container.streams.video[0].width, container.streams.video[0].height, 1
    except (VdenoiseError, ValueError, IndexError) as error:
        raise VdenoiseError(f"cannot read the image {path}.") from error
    if not width:
        raise VdenoiseError(f"cannot read the image {path}.")
    check_size(path, width, height)
    return width, height, pages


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


def read_image(path: Path, page: int = 0) -> tuple[Frame, Layout]:
    """One picture as a frame at time zero."""
    if path.suffix.lower() == ".exr":
        try:
            with open_input(path) as container:
                decoded = next(container.decode(video=0))
        except (av.FFmpegError, StopIteration) as error:
            raise VdenoiseError(f"cannot read the image {path}.") from error
        layout = layout_of(decoded.format.name)
        return replace(from_av(decoded, still_info(decoded.width, decoded.height, layout), 0, 1), origin=path), layout
    return frame_of(read_samples(path, page), path)


def frame_of(samples: Array, path: Path) -> tuple[Frame, Layout]:
    """(H, W, C) samples of the file `path` as a frame at time zero."""
    if samples.dtype.kind != "f" and samples.dtype not in (np.uint8, np.uint16):
        raise VdenoiseError(f"{path} holds {samples.dtype} samples; only 8-bit, 16-bit and floating point are read.")
    if samples.shape[2] == 2:
        samples = samples[..., [0, 0, 0, 1]]
    bits = 32 if samples.dtype.kind == "f" else 8 * samples.itemsize
    layout = Layout("grey" if samples.shape[2] == 1 else "rgb", bits, alpha=samples.shape[2] > 3)

    def plane(index: int) -> Array:
        return np.asarray(samples[..., index].astype(np.float32) / (1 if bits == 32 else 2**bits - 1))

    def from_linear() -> Picture:
        return Picture(tuple(from_light(plane(index)) for index in range(min(3, samples.shape[2]))), layout.colour)

    picture = from_linear if bits == 32 else Samples.of_interleaved(samples[..., :3])
    return Frame(0, 1, picture, (lambda: plane(3)) if layout.alpha else None, path), layout


def _metadata(path: Path | None) -> tuple[Any, Any]:
    """The kinds and the contents of an image's Exif, XMP and ICC blocks."""
    if path is None or path.suffix.lower() not in (".jpg", ".jpeg", ".png", ".webp"):
        return [], []
    _, kinds, blocks = cv2.imdecodeWithMetadata(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
    return [int(kind) for kind in np.ravel(kinds)], list(blocks)


def exif_display_matrix(path: Path) -> tuple[int, ...] | None:
    """The turn that an image's Exif asks for, as a video's display matrix."""
    exif = bytes(dict(zip(*_metadata(path), strict=True)).get(cv2.IMAGE_METADATA_EXIF, b""))
    # The orientation entry: tag 274, one short.
    for entry, offset in ((b"\x12\x01\x03\x00\x01\x00\x00\x00", 8), (b"\x01\x12\x00\x03\x00\x00\x00\x01", 9)):
        if (at := exif.find(entry)) > 0 and (turn := _TURNS.get(exif[at + offset])):
            a, b, c, d = (value << 16 for value in turn)
            return a, b, 0, c, d, 0, 0, 0, 1 << 30
    return None


def stored_layout(source: Layout, suffix: str) -> Layout:
    """The nearest that an image format comes to `source`."""
    bits = 8 if source.bits == 8 else 16 if source.bits < 32 or suffix not in TIFF else 32
    bits = 32 if suffix == ".exr" else bits if suffix in TIFF | {".png"} else 8
    return Layout(
        "grey" if source.colour == "grey" else "rgb", bits, alpha=source.alpha and suffix not in (".jpg", ".jpeg")
    )


def encode_image(frame: Frame, info: VideoInfo, suffix: str) -> bytes:
    """The file of one frame, with the metadata of the picture that it came from."""
    layout = stored_layout(info.layout, suffix)
    built = to_av(frame, info, replace(info, layout=layout), planar_format(layout))
    if suffix == ".exr":
        encoder = av.CodecContext.create("exr", "w")
        encoder.width, encoder.height, encoder.pix_fmt = built.width, built.height, built.format.name
        encoder.time_base, encoder.options = info.time_base, {"compression": "zip16"}
        return b"".join(map(bytes, [*encoder.encode(built), *encoder.encode(None)]))
    samples = np.stack(plane_views(built, layout), axis=-1)
    if suffix in TIFF:
        buffer = io.BytesIO()
        with tifffile.TiffWriter(buffer) as tiff:
            write_page(tiff, samples)
        return buffer.getvalue()
    settings = {".webp": [cv2.IMWRITE_WEBP_QUALITY, 101], ".png": [], ".bmp": []}.get(
        suffix, [cv2.IMWRITE_JPEG_QUALITY, 97]
    )
    kinds, blocks = _metadata(frame.origin)
    return cv2.imencodeWithMetadata(suffix, _swap_red_and_blue(samples), kinds, blocks, settings)[1].tobytes()


def write_page(tiff: tifffile.TiffWriter, samples: Array) -> None:
    """Append (H, W, C) samples."""
    is_grey = samples.shape[2] == 1
    tiff.write(
        samples[..., 0] if is_grey else samples,
        photometric="minisblack" if is_grey else "rgb",
        extrasamples=["unassalpha"] if samples.shape[2] == 4 else None,
        compression="zlib",
        metadata=None,
    )
