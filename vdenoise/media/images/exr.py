"""OpenEXR. One layer of colour is denoised; every other layer, part and attribute is copied."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from vdenoise.errors import VdenoiseError
from vdenoise.media.frames import check_size
from vdenoise.media.picture import Array

_BEAUTY = ("", "combined", "rgba", "rgb", "beauty")
"""What renderers call the finished picture, most usual first."""
_LOSSLESS = ("NO", "RLE", "ZIP", "ZIPS", "PIZ", "HTJ2K256", "HTJ2K32", "ZSTD")
_REQUIRED = (
    "channels compression dataWindow displayWindow lineOrder type name tiles chunkCount version pixelAspectRatio"
)
_USUAL = {"screenWindowCenter": 0, "screenWindowWidth": 1}


class Window(NamedTuple):
    """Its right and bottom are the first column and row beyond it."""

    left: int
    top: int
    right: int
    bottom: int

    @classmethod
    def of(cls, corners: Any) -> Window:
        (left, top), (right, bottom) = corners
        return cls(int(left), int(top), int(right) + 1, int(bottom) + 1)

    @property
    def size(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    def within(self, outer: Window) -> tuple[slice, slice]:
        return slice(self.top - outer.top, self.bottom - outer.top), slice(
            self.left - outer.left, self.right - outer.left
        )


@dataclass(frozen=True)
class Colour:
    """Where a file has its picture."""

    part: int
    channels: list[str]
    """Red, green, blue and any alpha; or one of grey."""
    data: Window
    display: Window
    others: list[str]
    """The file's other channels."""
    pixel_aspect: Fraction


@contextmanager
def _opened(path: Path, *, header_only: bool = False) -> Iterator[Any]:
    import OpenEXR

    try:
        with path.open("rb") as stream:
            file = OpenEXR.File(stream, separate_channels=True, header_only=header_only)
        if not file.parts:
            raise ValueError("it is cut short")
    except (RuntimeError, ValueError) as error:
        raise VdenoiseError(f"cannot read the image {path}.") from error
    yield file


def colour_of(path: Path) -> Colour:
    with _opened(path, header_only=True) as file:
        headers = [dict(part.header) for part in file.parts]
    names = [[channel.name for channel in header["channels"]] for header in headers]
    choices = []
    for part, own in enumerate(names):
        if "deep" in str(headers[part].get("type", "")):
            raise VdenoiseError(f"{path} holds deep pixels, which are no picture. Flatten it first.")
        for prefix in dict.fromkeys(name[:-1] for name in own if name[-2:].lstrip(".") in ("R", "Y")):
            layer = prefix.rstrip(".").rpartition(".")[2].lower()
            rank = _BEAUTY.index(layer) if layer in _BEAUTY else len(_BEAUTY)
            if all(prefix + colour in own for colour in "RGB"):
                choices.append((0, rank, part, [prefix + colour for colour in "RGBA" if prefix + colour in own]))
            elif not prefix and "Y" in own:
                choices.append((1, rank, part, ["Y"]))
    if not choices and len(names[0]) != 1:
        raise VdenoiseError(f"{path} has no layer of colour, only the channels {', '.join(names[0])}.")
    *_, part, channels = min(choices, default=(0, 0, 0, names[0]))
    data, display = (Window.of(headers[part][key]) for key in ("dataWindow", "displayWindow"))
    others = [name for index, own in enumerate(names) for name in own if index != part or name not in channels]
    aspect = Fraction(float(headers[part].get("pixelAspectRatio", 1))).limit_denominator(1000)
    return Colour(part, channels, data, display, others, aspect)


def canvas_of(paths: list[Path]) -> Window:
    """The least window that holds the frame and all the pixels of these files, whose own windows may differ."""
    windows = np.array([window for colour in map(colour_of, paths) for window in (colour.data, colour.display)])
    canvas = Window(*windows[:, :2].min(axis=0).tolist(), *windows[:, 2:].max(axis=0).tolist())
    check_size(paths[0], *canvas.size[::-1])
    return canvas


def read(path: Path, canvas: Window) -> Array:
    """(H, W, C) floats, which are zero where the file has no pixels."""
    colour = colour_of(path)
    samples = np.zeros((*canvas.size, len(colour.channels)), np.float32)
    with _opened(path) as file:
        if len(file.parts) <= colour.part:
            raise VdenoiseError(f"cannot read the image {path}.")
        for index, name in enumerate(colour.channels):
            samples[(*colour.data.within(canvas), index)] = file.channels(colour.part)[name].pixels
    return samples


def encode(
    samples: Array, origin: Path | None = None, canvas: Window | None = None, aspect: Fraction | None = None
) -> bytes:
    """A file of (H, W, C) floats. With the `canvas` on which `origin` was read, it is that file with these samples."""
    import OpenEXR

    if origin is None or canvas is None:
        planes = zip("Y" if samples.shape[2] == 1 else "RGBA", samples.transpose(2, 0, 1), strict=False)
        header = {
            "compression": OpenEXR.ZIP_COMPRESSION,
            "type": OpenEXR.scanlineimage,
            "pixelAspectRatio": float(aspect or 1),
        }
        return _written(OpenEXR.File(header, {name: np.ascontiguousarray(plane) for name, plane in planes}))
    colour = colour_of(origin)
    with _opened(origin) as file:
        for index, name in enumerate(colour.channels[:3]):
            pixels = file.channels(colour.part)[name].pixels
            limits = np.finfo(pixels.dtype) if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype)
            pixels[:] = samples[(*colour.data.within(canvas), index)].clip(limits.min, limits.max)
        for header in (part.header for part in file.parts):
            # Compressing lossily again would change the layers that are to be copied.
            if header["compression"].name.removesuffix("_COMPRESSION") not in _LOSSLESS:
                header["compression"] = OpenEXR.ZIP_COMPRESSION
            if "tiles" in header:
                header["tiles"].mode = OpenEXR.ONE_LEVEL
            header.pop("chunkCount", None)
        return _written(file)


def _written(file: Any) -> bytes:
    file.write(buffer := io.BytesIO())
    return buffer.getvalue()


def contents(path: Path) -> set[str]:
    """The names of what it holds beside its picture."""
    colour = colour_of(path)
    found = {f"layer {name.rpartition('.')[0] or name}" for name in colour.others}
    found |= {"data window"} if colour.data != colour.display else set()
    with _opened(path, header_only=True) as file:
        for header in (part.header for part in file.parts):
            found |= {key for key in header if key not in _USUAL and key not in _REQUIRED.split()}
            found |= {key for key, usual in _USUAL.items() if np.any(header.get(key, usual) != usual)}
            found |= {"smaller levels"} if "tiles" in header and header["tiles"].mode.name != "ONE_LEVEL" else set()
    return found
