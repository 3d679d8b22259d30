"""Between FFmpeg's pixel formats and pictures, losing nothing either way."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import cast

import av
import numpy as np
from av.video.reformatter import ColorRange

from vdenoise.media.frames import UNSPECIFIED, Frame, VideoInfo
from vdenoise.media.layout import SUBSAMPLINGS, Layout, levels_of
from vdenoise.media.picture import Array, Picture, mix_planes
from vdenoise.media.samples import FLOATS, Levels, Rounding, Samples, to_floats, to_samples
from vdenoise.media.spaces import resample

BT709 = 1
BT601 = 6
RGB_MATRIX = 0
GAMMA = 2.2
_RED_AND_BLUE = {1: (0.2126, 0.0722), 4: (0.3, 0.11), 6: (0.299, 0.114), 7: (0.212, 0.087), 9: (0.2627, 0.0593)}
"""Their shares of luma, by FFmpeg's number for a matrix."""
_RED_AND_BLUE |= {5: _RED_AND_BLUE[6], 10: _RED_AND_BLUE[9]}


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


def _alpha_levels(layout: Layout) -> Levels:
    return levels_of(replace(layout, full_range=True))[0]


def rounding_for(source: Layout, target: Layout) -> Rounding:
    """How to round the result for a `source`, so that nothing but the `target`'s own depth limits it."""
    if target.bits == 32:
        return FLOATS
    if source.colour == target.colour:
        return Rounding(levels_of(target))
    return Rounding(levels_of(replace(source, bits=16)), 2 ** (16 - target.bits))


def to_light(encoded: Array) -> Array:
    """The inverse of `from_light`."""
    return np.asarray(np.sign(encoded) * np.abs(encoded) ** np.float32(GAMMA))


def from_light(linear: Array) -> Array:
    """Gamma-encode linear light, keeping what is below zero or above one: the networks know no other kind."""
    return np.asarray(np.sign(linear) * np.abs(linear) ** np.float32(1 / GAMMA))


def from_av(decoded: av.VideoFrame, info: VideoInfo, pts: int, duration: int) -> Frame:
    """A decoded frame in the size and layout of `info`."""
    layout = info.layout
    name = planar_format(info.layout)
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

    views = plane_views(decoded, layout)
    levels = levels_of(layout)
    samples = Samples(tuple(views[: len(levels)]), levels, layout.colour)

    def from_linear() -> Picture:
        return Picture(tuple(map(from_light, samples().planes)), layout.colour)

    alpha = partial(to_floats, views[-1], _alpha_levels(layout)) if layout.alpha else None
    return Frame(pts, duration, from_linear if layout.bits == 32 else samples, alpha)


def _resampled_by_field(plane: Array, shape: tuple[int, ...]) -> Array:
    """The rows of interlaced chroma belong to the two fields in turn, at any subsampling."""
    result = np.empty(shape, np.float32)
    for parity in (0, 1):
        result[parity::2] = resample(np.ascontiguousarray(plane[parity::2]), result[parity::2].shape)
    return result


def _resampled(plane: Array, shape: tuple[int, ...], info: VideoInfo) -> Array:
    mixes_fields = info.first_field and 1 < len(plane) != shape[0] > 1
    return _resampled_by_field(plane, shape) if mixes_fields else resample(plane, shape)


def _to_yuv(info: VideoInfo) -> Array:
    red, blue = _RED_AND_BLUE.get(info.matrix) or _RED_AND_BLUE[BT709 if is_untagged_hd(info) else BT601]
    luma = np.array([red, 1 - red - blue, blue])
    return np.array([luma, ((0, 0, 1) - luma) / (2 - 2 * blue), ((1, 0, 0) - luma) / (2 - 2 * red)], np.float32)


def _planes_for(target: VideoInfo, picture: Picture, source: VideoInfo) -> tuple[Array, ...]:
    """In the colour model of `target`. FFmpeg would round once more, and takes 65,280 for the white of 16-bit RGB."""
    planes, colour = picture.planes, target.layout.colour
    if picture.colour == colour:
        return planes
    if picture.colour == "grey":
        return planes * 3 if colour == "rgb" else (planes[0], *np.zeros((2, 1, 1), np.float32))
    if picture.colour == "rgb":
        planes = mix_planes(_to_yuv(target), planes)
    elif colour == "rgb":
        whole = tuple(_resampled(plane, picture.size, source) for plane in planes)
        planes = mix_planes(np.linalg.inv(_to_yuv(source)), whole)
    return planes[:1] if colour == "grey" else planes


def to_av(frame: Frame, source: VideoInfo, target: VideoInfo, pixel_format: str) -> av.VideoFrame:
    """A new frame in `pixel_format`, converted with the matrix and range that `target` is tagged with."""
    layout, given = target.layout, frame.picture
    built = av.VideoFrame(source.width, source.height, planar_format(layout))
    views = plane_views(built, layout)
    levels = levels_of(layout)

    def store(values: Array, view: Array, levels: Levels) -> None:
        if layout.bits == 32:
            view[:] = _resampled(values, view.shape, source)
        else:
            to_samples(_resampled(values, view.shape, source), view, levels)

    if layout.alpha:
        store(frame.alpha() if frame.alpha else np.ones((1, 1), np.float32), views.pop(), _alpha_levels(layout))
    if isinstance(given, Samples) and (given.levels, given.planes[-1].shape) == (levels, views[-1].shape):
        for view, samples in zip(views, given.planes, strict=True):
            view[:] = samples
    else:
        for view, values, own in zip(views, _planes_for(target, given(), source), levels, strict=True):
            store(to_light(values) if layout.bits == 32 else values, view, own)
    built.color_range = limits = colour_range(layout)
    if pixel_format == built.format.name:
        return built
    return built.reformat(format=pixel_format, src_color_range=limits, dst_color_range=limits)


def is_untagged_hd(info: VideoInfo) -> bool:
    """Players take untagged HD for BT.709, and anything smaller for BT.601."""
    return info.matrix == UNSPECIFIED and info.height > 576
