"""The settings that each encoder is given, unless the user gives others."""

from __future__ import annotations

from typing import Literal

from vdenoise.errors import UsageError
from vdenoise.media.frames import Hdr10, VideoInfo
from vdenoise.media.layout import SUBSAMPLINGS
from vdenoise.media.video import dolby_vision

LIBAOM = "libaom-av1"
"""PyAV lacks this encoder, so the ffmpeg program runs it."""
DEFAULT_CRF = {"libx264": 16, "libx264rgb": 16, "libx265": 17, "libsvtav1": 20, "libvpx-vp9": 18, "libvpx": 8}
DEFAULT_CRF[LIBAOM] = 20
_HARDWARE_CRF = 19
_QP_TO_LAMBDA = 118
"""FFmpeg's unit of `global_quality` under the flag qscale."""
_FIXED_QUANTISER = ("mjpeg", "mpeg1video", "mpeg2video", "mpeg4", "msmpeg4", "wmv2", "flv")
_LARGE_PIXELS = 2_500_000
"""Beyond 1080p."""
Effort = Literal["least", "usual", "full"]
_LIKE_FULL = ("ref=2", "chroma-qp-offset=-2", "pbratio=1.1", "deadzone-inter=14")
_X264_EFFORTS = {
    "least": ("superfast", (*_LIKE_FULL, "mbtree=1")),
    "usual": ("veryfast", (*_LIKE_FULL, "subme=3")),
    "full": ("fast", ()),
}
"""`usual` has the quality of `full` in half its time, for a few percent more bytes. All three give a stream the same
headers, so the segments of an unfinished job fit whichever made them."""
_PRORES_PROFILES = {"Proxy": "0", "LT": "1", "Standard": "2", "HQ": "3", "4444": "4", "XQ": "5"}


def is_hardware(name: str) -> bool:
    """Whether it is a GPU's encoder of H.264, HEVC, AV1 or the like."""
    codec, _, family = name.partition("_")
    return family in ("nvenc", "qsv", "amf", "videotoolbox", "mf") and codec != "prores"


def is_lossy(name: str, options: dict[str, str]) -> bool:
    is_asked_not_to_be = options.get("crf") == "0" or options.get("qp") == "0" or options.get("lossless") == "1"
    return (name in DEFAULT_CRF or name in _FIXED_QUANTISER or is_hardware(name)) and not is_asked_not_to_be


def _hardware_quality(name: str, crf: int) -> dict[str, str]:
    """Constant quality on a hardware encoder, in its own terms."""
    codec, _, family = name.partition("_")
    if family == "nvenc":
        # Zero would mean "automatic".
        return {"rc": "vbr", "cq": str(max(1, crf)), "b": "0"}
    if family == "qsv":
        return {"global_quality": str(max(1, crf))}
    if family == "amf":
        quantiser = str(4 * crf if codec == "av1" else crf)
        frame_types = "ip" if codec == "hevc" else "ipb"
        return {"rc": "cqp"} | {f"qp_{frame_type}": quantiser for frame_type in frame_types}
    # The scales of these two run the other way, from 1 to 100.
    quality = max(1, round(100 - 1.5 * crf))
    if family == "mf":
        return {"rate_control": "quality", "quality": str(quality)}
    return {"flags": "+qscale", "global_quality": str(quality * _QP_TO_LAMBDA)}


def x265_settings(width: int) -> list[str]:
    """What x265 always needs. The assembly code of its CU-tree writes past a buffer on very narrow frames."""
    return ["log-level=none", *(["cutree=0"] if width < 64 else [])]


def default_options(name: str, muxer: str, target: VideoInfo, crf: float | None, effort: Effort) -> dict[str, str]:
    options = {"chroma_sample_location": target.chroma_siting} if target.chroma_siting else {}
    if name in DEFAULT_CRF:
        options["crf"] = f"{DEFAULT_CRF[name] if crf is None else crf:g}"
    elif is_hardware(name):
        options |= _hardware_quality(name, round(_HARDWARE_CRF if crf is None else crf))
    elif crf is not None:
        raise UsageError(f"{name} has no --crf. Set its quality with -e KEY=VALUE.")
    is_large = target.width * target.height > _LARGE_PIXELS
    if name.startswith("libx264"):
        # Its look-ahead is most of the memory that a 4K job takes.
        preset, tuning = _X264_EFFORTS[effort]
        options |= {"preset": preset, "rc-lookahead": "6" if is_large else "20" if effort == "full" else "10"}
        if muxer == "avi":
            options["bf"] = "0"
        options["x264-params"] = ":".join([*tuning, *hdr_settings(target.hdr, "mastering-display", "cll")])
    elif name == "libx265":
        settings = [
            *x265_settings(target.width),
            "open-gop=0",
            *(["rc-lookahead=6"] if is_large else []),
            *hdr_settings(target.hdr, "master-display", "max-cll"),
        ]
        options |= {"preset": "fast", "a53cc": "1", "x265-params": ":".join(settings)}
    elif name == "libsvtav1":
        options |= {
            "preset": "8",
            "svtav1-params": ":".join(hdr_settings(target.hdr, "mastering-display", "content-light", decimal=True)),
        }
    elif name == LIBAOM:
        options |= {"b": "0", "cpu-used": "6", "row-mt": "1"}
    elif name.startswith("libvpx"):
        options |= {"b": "0", "cpu-used": "4"} | ({"auto-alt-ref": "0"} if target.layout.alpha else {})
    elif name == "prores_ks":
        fallback = "4" if target.layout.subsampling == "444" else "3"
        options["profile"] = _PRORES_PROFILES.get(target.profile, fallback) if target.codec == "prores" else fallback
    elif name == "ffv1":
        # Level 3 cuts frames into slices: tiny ones have no room for that, and odd ones lose a column of chroma.
        across, down = SUBSAMPLINGS[target.layout.subsampling]
        is_sliceable = min(target.width, target.height) >= 16 and target.width % across == target.height % down == 0
        options |= {"g": "1", "level": "3" if is_sliceable else "1"}
    elif name in _FIXED_QUANTISER:
        options |= {"qmin": "2", "qmax": "2", "b": "40M"}
    options |= dolby_vision.encoder_options(name, target)
    return {key: value for key, value in options.items() if value}


def with_overrides(ours: dict[str, str], theirs: dict[str, str]) -> dict[str, str]:
    """The user's options win, but a list of parameters adds to ours, which may carry the HDR metadata."""
    joined = {key: f"{ours[key]}:{value}" for key, value in theirs.items() if key.endswith("-params") and key in ours}
    return ours | theirs | joined


def hdr_settings(hdr: Hdr10, mastering_key: str, light_key: str, *, decimal: bool = False) -> list[str]:
    """HDR10 as `key=value` encoder parameters, which list green, blue, red."""
    settings = []
    if hdr.mastering:
        units = [50000] * 8 + [10000] * 2
        v = [
            f"{float(x):.5f}" if decimal else str(round(x * unit)) for x, unit in zip(hdr.mastering, units, strict=True)
        ]
        settings.append(
            f"{mastering_key}=G({v[2]},{v[3]})B({v[4]},{v[5]})R({v[0]},{v[1]})WP({v[6]},{v[7]})L({v[9]},{v[8]})"
        )
    if hdr.light_level:
        settings.append(f"{light_key}={hdr.light_level[0]},{hdr.light_level[1]}")
    return settings
