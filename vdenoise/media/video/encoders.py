"""Choose an encoder that suits the container and the source, and set it up."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import cast

import av
from av.codec.codec import UnknownCodecError
from av.codec.context import Flags

from vdenoise.errors import Notify, UsageError, VdenoiseError
from vdenoise.media.frames import UNSPECIFIED, Frame, VideoInfo
from vdenoise.media.layout import SUBSAMPLINGS, Layout, LayoutChoice
from vdenoise.media.pixels import BT709, RGB_MATRIX, colour_range, layout_of
from vdenoise.media.video import dolby_vision
from vdenoise.media.video.containers import trial_output
from vdenoise.media.video.encoder_options import (
    DEFAULT_CRF,
    LIBAOM,
    Effort,
    default_options,
    is_hardware,
    is_lossy,
    with_overrides,
)
from vdenoise.media.video.priority import priority_kept

_ALIASES = {
    "h264": "libx264",
    "hevc": "libx265",
    "h265": "libx265",
    "av1": "libsvtav1",
    "libaom": LIBAOM,
    "vp9": "libvpx-vp9",
    "prores": "prores_ks",
}
_LOSSLESS = ("ffv1", "huffyuv", "ffvhuff", "utvideo", "magicyuv", "png", "qtrle", "v210")
_NEEDS_EVEN_SIDES = ("libx264", "libx265", "h264_", "hevc_")
_TOP_FIRST = 4
_BOTTOM_FIRST = 5
_HOLD_HEVC = ("mp4", "mov", "matroska", "mpegts")
_MOVIES = (*_HOLD_HEVC, "avi", "flv", "nut", "3gp", "h264", "hevc")


@dataclass(frozen=True)
class EncoderChoice:
    """What the user asked of the encoder; all of it is optional."""

    codec: str | None = None
    crf: float | None = None
    options: dict[str, str] = field(default_factory=dict)
    layout: LayoutChoice = field(default_factory=LayoutChoice)
    signals_grain: bool = False
    """Whether AV1 is to carry the grain of its frames as film grain parameters."""
    effort: Effort = "full"
    """It applies only if there are no `options`, which are meant for an encoder's own settings."""


def _candidates(muxer: str, source: VideoInfo) -> list[str]:
    """Encoders, most fitting first. The first that holds the source's layout whole is taken."""
    layout, codec = source.layout, source.codec
    if muxer == "webm":
        return ["libvpx-vp9", "libsvtav1"]
    if muxer in ("mpeg", "vob", "svcd", "dvd") or (muxer, codec) == ("mpegts", "mpeg2video"):
        return ["mpeg2video"]
    if muxer == "mxf":
        return ["prores_ks" if layout.bits > 8 else "mpeg2video"]
    if muxer not in _MOVIES:
        with trial_output(muxer) as container:
            return [container.default_video_codec]
    kept = {
        "mov": {
            "prores": "prores_ks",
            "dnxhd": "prores_ks",
            "v210": "v210",
            "qtrle": "qtrle",
            "png": "png",
            "dvvideo": "dvvideo",
        },
        "avi": {"mjpeg": "mjpeg", "dvvideo": "dvvideo", "rawvideo": "ffv1", **dict.fromkeys(_LOSSLESS, "ffv1")},
        "matroska": {"prores": "prores_ks", "av1": "libsvtav1", **dict.fromkeys(_LOSSLESS, "ffv1")},
        "mp4": {"av1": "libsvtav1"},
    }.get(muxer, {})
    if kept.get(codec) == "prores_ks":
        return ["prores_ks"]
    names = [kept[codec]] if codec in kept else []
    # x265 cannot code fields.
    if muxer in _HOLD_HEVC and (codec == "hevc" or layout.bits > 8) and not source.first_field and codec:
        names.append("libx265")
    names.append("libx264rgb" if (codec, layout.colour) == ("h264", "rgb") else "libx264")
    if layout.alpha or (layout.colour == "rgb" and codec):
        return names + {"matroska": ["ffv1"], "avi": ["ffv1"], "mov": ["png", "prores_ks"]}.get(muxer, [])
    if layout.subsampling == "420" and muxer in ("mp4", "matroska") and not source.first_field:
        names += ["libvpx-vp9", "libsvtav1"]
    if codec and muxer in ("matroska", "avi", "nut"):
        names.append("ffv1")
    return names


def _losses(source: Layout, held: Layout) -> list[str]:
    own, other = SUBSAMPLINGS[source.subsampling], SUBSAMPLINGS[held.subsampling]
    checks = {
        "colour": held.colour == "grey" and source.colour != "grey",
        "transparency": source.alpha and not held.alpha,
        f"depth of {source.bits} bits": held.bits < source.bits,
        "chroma resolution": source.colour != "grey" and (other[0] > own[0] or other[1] > own[1]),
    }
    return [name for name, is_lost in checks.items() if is_lost]


def _harm(source: Layout, held: Layout) -> tuple[int, ...]:
    """A sort key by what is lost, worst first."""
    losses = _losses(source, held)
    return "colour" in losses, "transparency" in losses, len(losses)


def _difference(source: Layout, held: Layout) -> tuple[int, ...]:
    """A sort key by what is lost, and then by what is merely stored in another way."""
    return (
        *_harm(source, held),
        held.colour != source.colour,
        held.alpha != source.alpha,
        abs(held.bits - source.bits),
        held.subsampling != source.subsampling and source.colour != "grey",
    )


def _distance(source: Layout, held: Layout) -> tuple[int, ...]:
    spare_chroma = 0 if source.colour == "grey" else abs(_chroma_area(held) - _chroma_area(source))
    return *_difference(source, held), spare_chroma


def _chroma_area(layout: Layout) -> int:
    across, down = SUBSAMPLINGS[layout.subsampling]
    return across * down


def codec_of(encoder: str) -> str:
    return "av1" if encoder == LIBAOM else av.Codec(encoder, "w").canonical_name


def formats_of(encoder: str) -> list[str]:
    if encoder == LIBAOM:
        return [f"yuv{chroma}p{depth}" for chroma in ("420", "422", "444") for depth in ("", "10le", "12le")]
    return [form.name for form in av.Codec(encoder, "w").video_formats or []]


def _pixel_formats(name: str, source: VideoInfo, wanted: Layout) -> list[str]:
    """The encoder's formats, with the nearest to `wanted` first."""
    formats = formats_of(name)
    usable = [
        form
        for form in formats
        if form.startswith(
            ("yuv4", "yuva", "gbr", "gray", "rgb24", "rgba", "rgb48", "argb", "bgr0", "bgra", "nv12", "p010")
        )
        and "f16" not in form
        and not (name == "libx265" and form.startswith("yuva"))
    ]
    if is_hardware(name):
        # They would convert RGB themselves, some by another matrix than the tags name.
        usable = [form for form in usable if layout_of(form).colour == "yuv"]
    if name.startswith(_NEEDS_EVEN_SIDES):
        down = 2 if source.first_field else 1
        steps = {form: SUBSAMPLINGS[layout_of(form).subsampling] for form in usable}
        usable = [
            f for f in usable if source.width % steps[f][0] == source.height % (steps[f][1] * down) == 0
        ] or usable
    if name == "gif":
        return ["bgra"]
    return sorted(usable, key=lambda form: _distance(wanted, layout_of(form))) or formats[:1] or ["yuv420p"]


def _pixel_format(name: str, source: VideoInfo, wanted: Layout, options: dict[str, str]) -> str:
    """The nearest to `wanted` that goes with the profile that the user has asked for."""
    formats = _pixel_formats(name, source, wanted)
    if "profile" not in options or name == LIBAOM:
        return formats[0]
    if name.startswith("prores"):
        # Its encoders take any format with any profile, and write files that contradict themselves.
        is_444 = options["profile"].startswith(("4", "5", "xq"))
        formats = [form for form in formats if ("444" in form) == is_444] or formats
    plans = (EncoderPlan(name, form, replace(source, layout=layout_of(form)), options) for form in formats)
    return next((plan.pixel_format for plan in plans if plan.opens()), formats[0])


@dataclass(frozen=True)
class EncoderPlan:
    """An encoder with everything settled. `target` describes the stream that it writes."""

    name: str
    pixel_format: str
    target: VideoInfo
    options: dict[str, str]
    signals_grain: bool = False

    @property
    def codec(self) -> str:
        return codec_of(self.name)

    @property
    def flattens_dither(self) -> bool:
        """Whether it loses differences of a level or so, where the levels lie far enough apart to show as bands."""
        return self.target.layout.bits == 8 and is_lossy(self.name, self.options)

    @property
    def counts_frames(self) -> bool:
        """MPEG-1 and -2 encoders count frames at the nominal rate, whatever the true times are."""
        return self.name in ("mpeg1video", "mpeg2video")

    def describe(self, context: av.VideoCodecContext) -> None:
        """Set what a container is told of the stream."""
        target = self.target
        context.width, context.height = target.width, target.height
        context.pix_fmt = "pal8" if self.name == "gif" else self.pixel_format
        context.framerate, context.colorspace = target.rate, target.matrix
        context.color_primaries, context.color_trc = target.primaries, target.transfer
        if target.range_is_tagged:
            context.color_range = colour_range(target.layout)
        if target.pixel_aspect:
            context.sample_aspect_ratio = target.pixel_aspect
        if target.first_field:
            context.field_order = _TOP_FIRST if target.first_field == "top" else _BOTTOM_FIRST

    def configure(self, context: av.VideoCodecContext) -> None:
        """Set up an encoder."""
        os.environ.setdefault("SVT_LOG", "1")
        self.describe(context)
        context.time_base = 1 / self.target.rate if self.counts_frames else self.target.time_base
        if self.target.first_field:
            context.flags |= Flags.interlaced_dct | Flags.interlaced_me
        # Each thread of FFV1 that codes a frame of its own takes many times that frame's memory.
        context.thread_type = "SLICE" if self.name == "ffv1" else "AUTO"
        context.options = dict(self.options)

    def opens(self) -> bool:
        """An encoder in hardware needs that hardware."""
        try:
            context = cast(av.VideoCodecContext, av.CodecContext.create(self.name, "w"))
            self.configure(context)
            with priority_kept():
                context.open()
        except (av.FFmpegError, ValueError):
            return False
        return True


class OutputTimes:
    """The times of a run of frames in the output's time base, which may be coarser than the source's."""

    def __init__(self, source: VideoInfo, target: VideoInfo) -> None:
        self.scale, self.earliest = source.time_base / target.time_base, -(2**63)

    def of(self, frame: Frame) -> tuple[int, int]:
        """The time and the duration of the next frame."""
        pts = max(self.earliest, round(frame.pts * self.scale))
        self.earliest = pts + 1
        return pts, max(1, round(frame.duration * self.scale))


def plan_encoder(muxer: str, source: VideoInfo, choice: EncoderChoice, notify: Notify) -> EncoderPlan:
    """Settle the encoder, its pixel format and its options, and tell the user what they cannot keep."""
    asked = choice.layout.applied(source.layout)
    options = dict(choice.options)
    names = [_known(choice.codec)] if choice.codec else _candidates(muxer, replace(source, layout=asked))
    given = options.pop("pix_fmt", None)
    formats = {
        name: given or _pixel_format(name, source, choice.layout.applied(_wanted(name, asked)), options)
        for name in names
    }
    try:
        held = {name: layout_of(form) for name, form in formats.items()}
    except ValueError as error:
        raise UsageError(f"unknown pixel format '{given}'.") from error
    rank = _harm if asked.colour == "grey" else _difference
    name = min(names, key=lambda name: (not choice.layout.is_met_by(held[name]), rank(asked, held[name])))
    if choice.signals_grain and name != LIBAOM and codec_of(name) == "av1":
        if options:
            raise UsageError(
                f"{name} cannot write the grain of --regrain. Pass --codec {LIBAOM}, with its own options."
            )
        if choice.codec not in (None, "av1"):
            notify(f"{name} cannot write the grain of --regrain, so the AV1 is encoded by {LIBAOM}.")
        return plan_encoder(muxer, source, replace(choice, codec=LIBAOM), notify)
    size = f"{source.width}x{source.height}"
    choice.layout.require(held[name], f"{name} at {size}", "An .mkv with --codec ffv1 can.")
    if lost := _losses(asked, held[name]):
        notify(f"{name} in {formats[name]} does not keep the {' or the '.join(lost)}. An .mkv with --codec ffv1 would.")
    elif asked.colour == "yuv" and held[name].subsampling != asked.subsampling:
        can_be_420 = any(layout_of(form).subsampling == "420" for form in _pixel_formats(name, source, asked))
        advice = " More players take --subsampling 420." if can_be_420 and "profile" not in options else ""
        notify(f"{name} cannot hold {size} in {asked.subsampling}, so it is written as {formats[name]}.{advice}")
    target = _target(name, muxer, source, held[name])
    if source.first_field and not target.first_field:
        notify(
            f"{name} in this container cannot be marked as interlaced, so players will show combs. See --deinterlace."
        )
    options = with_overrides(
        default_options(name, muxer, target, choice.crf, "full" if choice.options else choice.effort), options
    )
    return EncoderPlan(name, formats[name], target, options, choice.signals_grain and name == LIBAOM)


def _known(codec: str) -> str:
    if _ALIASES.get(codec, codec) == LIBAOM:
        return LIBAOM
    try:
        encoder = av.Codec(_ALIASES.get(codec, codec), "w")
    except UnknownCodecError:
        encoder = None
    if encoder is None or encoder.type != "video":
        raise VdenoiseError(
            f"unknown video codec '{codec}'. Try libx264, libx265, libsvtav1, libvpx-vp9, prores_ks or ffv1."
        )
    return encoder.name


def _wanted(name: str, layout: Layout) -> Layout:
    """Ordinary players show only 4:2:0, so that is what RGB and grey become in the delivery codecs."""
    if is_hardware(name):
        # Few cards encode anything else, and few players take H.264 of more than 8 bits.
        return Layout("yuv", 10 if layout.bits > 8 and name.startswith(("hevc", "av1", "vp9")) else 8, "420")
    if layout.colour != "yuv" and name in DEFAULT_CRF and name != "libx264rgb":
        return Layout("yuv", min(layout.bits, 10), "420", layout.alpha)
    return layout


def _target(name: str, muxer: str, source: VideoInfo, held: Layout) -> VideoInfo:
    target = replace(source, layout=replace(held, full_range=source.layout.full_range))
    if held.colour == "rgb":
        target = replace(target, layout=held, matrix=RGB_MATRIX, chroma_siting=None)
    elif held.colour == "yuv" and source.layout.colour != "yuv":
        tags = (BT709 if tag == UNSPECIFIED else tag for tag in (source.primaries, source.transfer))
        limited = replace(held, full_range=False)
        target = replace(
            target, layout=limited, range_is_tagged=True, matrix=BT709, primaries=next(tags), transfer=next(tags)
        )
    if name == "mjpeg" or (name.startswith(("prores", "mpeg")) and target.layout.full_range):
        target = replace(target, layout=replace(target.layout, full_range=name == "mjpeg"), range_is_tagged=True)
    target = replace(target, dolby_vision=dolby_vision.is_held(name, codec_of(name), target))
    # NVENC refuses to code fields, and WebM has no mark for them.
    if name.endswith("_nvenc") or muxer == "webm":
        target = replace(target, first_field=None)
    # These count in whole frames, or in coarse ticks.
    if muxer in ("mxf", "dv") or (muxer == "avi" and source.time_base < Fraction(1, 240)):
        target = replace(target, time_base=1 / source.rate)
    elif name == "mpeg4" and source.time_base.denominator > 65535:
        target = replace(target, time_base=Fraction(1, 60000))
    return target
