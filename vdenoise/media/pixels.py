"""Between FFmpeg's pixel formats and pictures, losing nothing either way."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import cast

import av
import numpy as np
from av.video.reformatter import ColorRange

from vdenoise.media.frames import UNSPECIFIED, Frame, Layout, VideoInfo
from vdenoise.media.picture import Array, Picture
from vdenoise.media.samples import Levels, Samples, to_floats, to_samples
from vdenoise.media.spaces import resample

SUBSAMPLINGS = {"444": (1, 1), "422": (2, 1), "440": (1, 2), "420": (2, 2), "411": (4, 1), "410": (4, 4)}
BT709, BT601, RGB_MATRIX = 1, 6, 0
GAMMA = 2.2
_SWSCALE_MATRIX = {1: "ITU709", 4: "FCC", 7: "SMPTE240M", 9: "BT2020", 10: "BT2020"}


def layout_of(name: str, color_range: int = 0) -> Layout:
    """The layout of any pixel format. Palettes and packed RGB count as planar RGB."""
    form = av.VideoFormat(name, 64, 64)
    bits = max(8, *(component.bits for component in form.components))
    if "f16" in name or "f32" in name:
        bits = 32
    alpha = any(component.is_alpha for component in form.components) and "0" not in name[:4]
    if form.is_rgb or form.has_palette or name.startswith(("ya", "xyz")):
        return Layout("rgb", bits, alpha=alpha or form.has_palette)
    if len(form.components) == 1:
        return Layout("grey", bits, full_range=color_range != ColorRange.MPEG)
    steps = (64 // form.chroma_width(64), 64 // form.chroma_height(64))
    subsampling = next(key for key, value in SUBSAMPLINGS.items() if value == steps)
    return Layout("yuv", bits, subsampling, alpha, name.startswith("yuvj") or color_range == ColorRange.JPEG)


def planar_format(layout: Layout) -> str:
    """The name of the format that holds each channel of `layout` in a plane of its own."""
    alpha = "a" if layout.alpha else ""
    stem = {"yuv": f"yuv{alpha}{layout.subsampling}p", "rgb": f"gbr{alpha}p", "grey": "gray"}[layout.colour]
    return stem + {8: "", 32: "f32le"}.get(layout.bits, f"{layout.bits}le")


def colour_range(layout: Layout) -> ColorRange:
    return ColorRange.JPEG if layout.full_range else ColorRange.MPEG


def plane_views(frame: av.VideoFrame, layout: Layout) -> list[Array]:
    """The planes without their row padding, in the order Y, U, V or R, G, B, then alpha."""
    kind = np.dtype({8: np.uint8, 32: np.float32}.get(layout.bits, np.uint16))
    views = [np.frombuffer(cast(bytes, p), kind, p.height * abs(p.line_size) // kind.itemsize) for p in frame.planes]
    views = [view.reshape(p.height, -1)[:, : p.width] for view, p in zip(views, frame.planes, strict=True)]
    return [views[2], views[0], views[1], *views[3:]] if layout.colour == "rgb" else views


def _levels(layout: Layout) -> tuple[Levels, ...]:
    """Of each plane but alpha."""
    peak, step = (1, 0) if layout.bits == 32 else (2**layout.bits - 1, 2 ** (layout.bits - 8))
    luma = Levels(0, peak, peak) if layout.full_range else Levels(16 * step, 219 * step, peak)
    chroma = Levels(128 * step, peak if layout.full_range else 224 * step, peak)
    return {"yuv": (luma, chroma, chroma), "rgb": (luma,) * 3, "grey": (luma,)}[layout.colour]


def _alpha_levels(layout: Layout) -> Levels:
    return _levels(replace(layout, full_range=True))[0]


def to_light(encoded: Array) -> Array:
    """The inverse of `from_light`."""
    return np.asarray(np.sign(encoded) * np.abs(encoded) ** np.float32(GAMMA))


def from_light(linear: Array) -> Array:
    """Gamma-encode linear light, keeping what is below zero or above one: the networks know no other kind."""
    return np.asarray(np.sign(linear) * np.abs(linear) ** np.float32(1 / GAMMA))


def from_av(decoded: av.VideoFrame, info: VideoInfo, pts: int, duration: int) -> Frame:
    """A decoded frame in the size and layout of `info`."""
    layout, name = info.layout, planar_format(info.layout)
    if (decoded.format.name.replace("yuvj", "yuv"), decoded.width, decoded.height) != (name, info.width, info.height):
        source = colour_range(layout_of(decoded.format.name, decoded.color_range))
        decoded = decoded.reformat(
            info.width, info.height, name, src_color_range=source, dst_color_range=colour_range(layout)
        )
    elif decoded.planes[0].line_size < 0:
        # Bottom-up frames have no buffer to view; a round trip through another format turns them over.
        decoded = decoded.reformat(format="yuv444p16le" if layout.colour == "yuv" else "gbrap16le").reformat(
            format=name
        )

    views, levels = plane_views(decoded, layout), _levels(layout)
    samples = Samples(tuple(views[: len(levels)]), levels, layout.colour)

    def from_linear() -> Picture:
        return Picture(tuple(map(from_light, samples().planes)), layout.colour)

    alpha = partial(to_floats, views[-1], _alpha_levels(layout)) if layout.alpha else None
    return Frame(pts, duration, from_linear if layout.bits == 32 else samples, alpha)


def _fill(built: av.VideoFrame, layout: Layout, frame: Frame) -> None:
    views, levels = plane_views(built, layout), _levels(layout)

    def store(values: Array, view: Array, levels: Levels) -> None:
        if layout.bits == 32:
            view[:] = resample(values, view.shape)
        else:
            to_samples(resample(values, view.shape), view, levels)

    if frame.alpha:
        store(frame.alpha(), views.pop(), _alpha_levels(layout))
    given = frame.picture
    if isinstance(given, Samples) and (given.levels, given.planes[-1].shape) == (levels, views[-1].shape):
        for view, samples in zip(views, given.planes, strict=True):
            view[:] = samples
    else:
        for view, values, own in zip(views, given().planes, levels, strict=True):
            store(to_light(values) if layout.bits == 32 else values, view, own)


def to_av(frame: Frame, source: VideoInfo, target: VideoInfo, pixel_format: str) -> av.VideoFrame:
    """A new frame in `pixel_format`, converted with the matrix and range that `target` is tagged with."""
    layout = source.layout
    # Floating point holds linear light and whole numbers do not, which is no conversion that FFmpeg makes.
    if target.layout.bits == 32 and layout.colour == "yuv":
        between = replace(target, layout=replace(target.layout, bits=16))
        rgb = to_av(frame, source, between, planar_format(between.layout))
        return to_av(from_av(rgb, between, 0, 1), between, target, pixel_format)
    if 32 in (layout.bits, target.layout.bits):
        layout = replace(layout, bits=max(16, target.layout.bits), full_range=True)
    built = av.VideoFrame(source.width, source.height, planar_format(layout))
    _fill(built, layout, frame)
    built.color_range = colour_range(layout)
    if pixel_format == built.format.name:
        return built
    matrix = _swscale_matrix(source if layout.colour == "yuv" else target)
    return built.reformat(
        format=pixel_format,
        src_colorspace=matrix,
        dst_colorspace=matrix,
        interpolation="BICUBIC",
        src_color_range=colour_range(layout),
        dst_color_range=colour_range(target.layout),
    )


def is_untagged_hd(info: VideoInfo) -> bool:
    """Players take untagged HD for BT.709, and anything smaller for BT.601."""
    return info.matrix == UNSPECIFIED and info.height > 576


def _swscale_matrix(info: VideoInfo) -> str:
    guess = "ITU709" if is_untagged_hd(info) else "ITU601"
    return _SWSCALE_MATRIX.get(info.matrix, guess)
