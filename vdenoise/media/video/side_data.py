"""What travels with a video's frames beside their pixels: captions, a spherical projection, stereo packing and more."""

from __future__ import annotations

import av
import numpy as np
from av.video.frame import PictureType

DOLBY_VISION = "DOVI_METADATA"
HDR10_PLUS = "DYNAMIC_HDR_PLUS"
PER_FRAME = frozenset({"A53_CC", "AFD", "S12M_TIMECODE", "STEREO3D", DOLBY_VISION})
"""Kinds that an encoder can write into its stream."""
PER_STREAM = frozenset({"SPHERICAL", "STEREO3D", "AMBIENT_VIEWING_ENVIRONMENT", "ICC_PROFILE"})
"""Kinds that a container holds once for the whole stream."""
_OF_THE_OLD_ENCODE = frozenset(
    {"PANSCAN", "GOP_TIMECODE", "FILM_GRAIN_PARAMS", "MOTION_VECTORS", "VIDEO_ENC_PARAMS", "DOVI_RPU_BUFFER"}
)
_ENCODER_SIGNATURES = tuple(map(bytes.fromhex, ("dc45e9bd", "2ca2de09", "47564adc")))
"""How the UUIDs begin under which x264, x265 and Apple's encoder note their settings."""
_NAMES = {
    "A53_CC": "closed captions",
    "AFD": "active format description",
    "DISPLAYMATRIX": "rotation",
    "DOVI_METADATA": "Dolby Vision metadata",
    "DYNAMIC_HDR_PLUS": "HDR10+ metadata",
    "S12M_TIMECODE": "timecode in the frames",
    "SEI_UNREGISTERED": "private data of the camera or encoder (SEI)",
    "SPHERICAL": "spherical (360 degree) metadata",
    "STEREO3D": "stereo 3D metadata",
}


def kinds_in(frame: av.VideoFrame) -> frozenset[str]:
    """FFmpeg's names for the side data of a frame, without what only describes how it was encoded."""
    return frozenset(
        kind.name
        for kind, data in frame.side_data.items()
        if kind.name not in _OF_THE_OLD_ENCODE
        and not (kind.name == "SEI_UNREGISTERED" and bytes(data).startswith(_ENCODER_SIGNATURES))
    )


def plain_name(kind: str) -> str:
    return _NAMES.get(kind, f"{kind.lower().replace('_', ' ')} side data")


def with_side_data(built: av.VideoFrame, source: av.VideoFrame) -> av.VideoFrame:
    """The pixels of `built` in a frame that has the side data of `source`.

    PyAV cannot add side data to a frame, but scaling copies it. Two steps make sure that the frame is a new one.
    """
    side = 16 if 32 in (source.width, built.width) else 32
    carrier = source.reformat(side + 2, side, interpolation="POINT")
    carrier = carrier.reformat(built.width, built.height, built.format.name, interpolation="POINT")
    for target, plane in zip(carrier.planes, built.planes, strict=True):
        rows, given = (np.frombuffer(p, np.uint8).reshape(p.height, -1) for p in (target, plane))  # type: ignore[call-overload]
        length = min(rows.shape[1], given.shape[1])
        rows[:, :length] = given[:, :length]
    carrier.pict_type, carrier.color_range = PictureType.NONE, built.color_range
    return carrier
