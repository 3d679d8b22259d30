"""What storing a clip as 8-bit 4:2:0 video does to it, done in memory."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import cast

import av
import cv2
import numpy as np

from vdenoise.media.picture import Array, Picture, to_uint8
from vdenoise.media.spaces import to_rgb, yuv_planes
from vdenoise.media.video.encoder_options import x265_settings


def to_i420(rgb: Array) -> Array:
    """An (H, W, 3) frame of even size as limited-range BT.709 samples, stacked as (H * 3 / 2, W)."""
    luma, *chroma = yuv_planes(Picture.from_rgb(rgb))
    # Halving with a cubic kernel is closer to what video scalers do than an average of four.
    taps = np.array([-3, -9, 29, 111, 111, 29, -9, -3], np.float32) / 256
    halved = [cv2.sepFilter2D(plane, -1, taps, taps, anchor=(3, 3))[::2, ::2] for plane in chroma]
    return _quantise(luma, *halved)


def from_i420(samples: Array) -> Picture:
    """The inverse of `to_i420`, as far as there is one."""
    height, width = samples.shape[0] * 2 // 3, samples.shape[1]
    values = samples.astype(np.float32)
    chroma = (values[height:].reshape(2, height // 2, width // 2) - 128) / 224
    return Picture(((values[:height] - 16) / 219, *chroma), "yuv")


@dataclass(frozen=True)
class Encoding:
    """One of FFmpeg's encoders, its options, and the distance between keyframes."""

    encoder: str
    options: dict[str, str]
    keyframe_interval: int = 250

    @classmethod
    def x264(cls, crf: float) -> Encoding:
        return cls("libx264", {"crf": f"{crf:.1f}", "preset": "medium"})


def compress(frames: list[Array], encoding: Encoding) -> list[Array]:
    """Encode I420 frames and decode them again, on one thread so that the result is repeatable."""
    encoder = cast(av.VideoCodecContext, av.CodecContext.create(encoding.encoder, "w"))
    encoder.width, encoder.height = frames[0].shape[1], frames[0].shape[0] * 2 // 3
    encoder.pix_fmt = "yuv420p"
    encoder.time_base = Fraction(1, 25)
    encoder.thread_count = 1
    encoder.gop_size = encoding.keyframe_interval
    encoder.options = dict(encoding.options)
    if encoding.encoder == "libx265":
        encoder.options["x265-params"] = ":".join([*x265_settings(encoder.width), "pools=none", "frame-threads=1"])
    packets = []
    for index, samples in enumerate(frames):
        frame = av.VideoFrame.from_ndarray(samples, format="yuv420p")
        frame.pts = index
        packets += encoder.encode(frame)
    decoder = cast(av.VideoCodecContext, av.CodecContext.create(encoder.codec.canonical_name, "r"))
    decoder.thread_count = 1
    return [
        frame.to_ndarray() for packet in [*packets, *encoder.encode(None), None] for frame in decoder.decode(packet)
    ]


def stored_i420(picture: Picture) -> Array:
    """A 4:2:0 picture rounded to its samples, or any other converted; an odd row or column is cut off."""
    if picture.colour == "yuv":
        return _quantise(*picture.planes)
    height, width = picture.size
    return to_i420(to_rgb(picture)[: height // 2 * 2, : width // 2 * 2].clip(0, 1))


def i420_arguments(samples: Array) -> list[str]:
    """How to describe such frames to ffmpeg."""
    return ["-f", "rawvideo", "-pix_fmt", "yuv420p", "-s", f"{samples.shape[1]}x{samples.shape[0] * 2 // 3}"]


def _quantise(luma: Array, *chroma: Array) -> Array:
    planes = [(luma * 219 + 16) / 255, *((plane * 224 + 128) / 255 for plane in chroma)]
    return np.concatenate([to_uint8(plane).ravel() for plane in planes]).reshape(-1, luma.shape[1])
