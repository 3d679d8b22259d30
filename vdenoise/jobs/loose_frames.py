"""Frames that a program hands over one by one, as arrays, planes or PyAV's frames, and the way back to that form."""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction

import av
import numpy as np

from vdenoise.errors import UsageError
from vdenoise.media.frames import Frame, VideoInfo
from vdenoise.media.layout import Layout, levels_of
from vdenoise.media.picture import Array, Picture
from vdenoise.media.pixels import from_av, from_light, layout_of, to_av, to_light
from vdenoise.media.samples import Samples
from vdenoise.media.video.side_data import with_side_data
from vdenoise.noise.sample import sample_noise
from vdenoise.options import Options
from vdenoise.pipeline.frames import Denoised
from vdenoise.pipeline.inputs import DEEP_BITS, ClipInfo
from vdenoise.pipeline.transform import Transform

_KEPT = ("pts", "time_base", "duration", "colorspace", "color_range", "color_primaries", "color_trc")


@dataclass(frozen=True, eq=False)
class PlanarFrame:
    """Planes of any depth and subsampling, as VapourSynth holds them. They must not change while they are waiting."""

    planes: tuple[Array, ...]
    layout: Layout
    is_interlaced: bool = False
    is_light: bool = False
    """Whether floats hold linear light. Otherwise they have a gamma, and their chroma is centred on zero."""


LooseFrame = Array | av.VideoFrame | PlanarFrame


def clip_of(first: LooseFrame, options: Options) -> tuple[ClipInfo, int]:
    """What the first frame says of its clip, and its number of pixels."""
    if isinstance(first, PlanarFrame):
        transform = Transform(by_field=first.is_interlaced, is_deep=first.layout.bits >= DEEP_BITS)
        return ClipInfo(transform, options.unit_sigma), first.planes[0].size
    if isinstance(first, av.VideoFrame):
        transform = Transform(by_field=first.interlaced_frame, is_deep=_info_of(first).layout.bits >= DEEP_BITS)
        return ClipInfo(transform, options.unit_sigma), first.width * first.height
    array = np.asarray(first)
    return ClipInfo(Transform(is_deep=array.itemsize > 1), options.unit_sigma), array.shape[0] * array.shape[1]


def sampled_in(frames: list[Frame], clip: ClipInfo, options: Options) -> Options:
    """With what the areas of `noise_sample` measure in the first of `frames`."""
    if not options.noise_sample:
        return options
    pictures = [frame.picture() for frame in frames]
    info = VideoInfo(*pictures[0].size[::-1], Layout("rgb"), Fraction(25), Fraction(1, 25))
    samples = (sample_noise(area, pictures, info, by_field=clip.transform.by_field) for area in options.noise_sample)
    return replace(options, noise_sample=(), sampled_noise=(*options.sampled_noise, *samples))


def frame_of(given: LooseFrame) -> Frame:
    """It holds a copy as its `decoded`, since callers often refill one buffer."""
    if isinstance(given, PlanarFrame):
        return _of_planes(given)
    return _of_video_frame(given) if isinstance(given, av.VideoFrame) else _of_array(np.array(given))


def in_callers_form(result: Denoised) -> LooseFrame:
    given = result.frame.decoded
    if isinstance(given, av.VideoFrame):
        info = _info_of(given)
        return _like(to_av(replace(result.frame, picture=result.picture), info, info, given.format.name), given)
    picture, like = result.picture, result.frame.picture
    if isinstance(like, Samples) and not isinstance(picture, Samples):
        picture = Samples.rounded(picture(), like.levels)
    planes = picture.planes if isinstance(picture, Samples) else picture().planes
    if isinstance(given, PlanarFrame):
        is_light = given.is_light and not isinstance(like, Samples)
        return replace(given, planes=tuple(map(to_light, planes)) if is_light else planes)
    return np.stack(planes, axis=-1).reshape(given.shape).astype(given.dtype, copy=False)


def _of_planes(given: PlanarFrame) -> Frame:
    layout = given.layout
    if layout.bits < 32:
        return Frame(0, 1, Samples(given.planes, levels_of(layout), layout.colour), decoded=given)

    def picture() -> Picture:
        planes = tuple(plane.astype(np.float32) for plane in given.planes)
        return Picture(tuple(map(from_light, planes)) if given.is_light else planes, layout.colour)

    return Frame(0, 1, picture, decoded=given)


def _of_array(array: Array) -> Frame:
    if array.ndim < 2 or array.shape[2:] not in ((), (3,)) or not array.size:
        raise UsageError(f"a frame must have the shape (H, W, 3) or (H, W), not {array.shape}.")
    if array.dtype in (np.uint8, np.uint16):
        return Frame(0, 1, Samples.of_interleaved(np.atleast_3d(array)), decoded=array)
    if array.dtype.kind != "f" or not np.isfinite(array).all():
        raise UsageError(f"a frame must hold uint8, uint16 or finite floats, and this one is {array.dtype}.")

    def picture() -> Picture:
        return Picture.from_rgb(array) if array.ndim == 3 else Picture((array.astype(np.float32),), "grey")

    return Frame(0, 1, picture, decoded=array)


def _info_of(frame: av.VideoFrame) -> VideoInfo:
    layout = layout_of(frame.format.name, frame.color_range)
    return VideoInfo(frame.width, frame.height, layout, Fraction(25), Fraction(1, 25), matrix=frame.colorspace)


def _of_video_frame(given: av.VideoFrame) -> Frame:
    form = given.format
    if form.has_palette or form.is_bayer or form.is_bit_stream or not form.components:
        raise UsageError(f"a frame in {form.name} cannot come back in that format. Reformat it first, as to rgb24.")
    copied = _like(given, given)
    return replace(from_av(copied, _info_of(copied), 0, 1), decoded=copied)


def _like(pixels: av.VideoFrame, given: av.VideoFrame) -> av.VideoFrame:
    """A new frame with the times, the tags and the side data of `given`."""
    frame = with_side_data(pixels, given)
    for name in _KEPT:
        if (value := getattr(given, name)) is not None:
            setattr(frame, name, value)
    return frame
