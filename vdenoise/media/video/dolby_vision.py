"""Dolby Vision. `dynamic_hdr` copies its metadata within one codec, and x265 and SVT-AV1 convert it from the other."""

from __future__ import annotations

import struct
from pathlib import Path

from vdenoise.errors import VdenoiseError
from vdenoise.media.frames import VideoInfo

_PROFILE = 4
"""The place of `vdr_rpu_profile` in FFmpeg's AVDOVIRpuDataHeader."""
_HAS_NO_RESIDUAL = 16
"""The place of `disable_residual_flag`."""
_PROFILES = {"hevc": 8, "av1": 10}
_CONVERTERS = {"libx265": "hevc", "libsvtav1": "av1"}
_COMPATIBILITY = {16: 1, 18: 4}
"""Dolby's numbers for a picture that is HDR10 or HLG without the metadata, by FFmpeg's for the transfer."""
_WITH_SDR = 2
_PIXEL_RATES = [1280 * 720 * rate for rate in (24, 30)] + [1920 * 1080 * rate for rate in (24, 30, 60)]
_PIXEL_RATES += [3840 * 2160 * rate for rate in (24, 30, 48, 60, 120, 120, 240, 480)]
"""The most of each level, from level 1 on."""
_BITS_A_SECOND = 160_000_000
"""x265 demands a limit for Dolby Vision. This is the most that HEVC's level 5.1 allows, far above a CRF's."""


def can_be_kept(metadata: bytes, path: Path) -> bool:
    """Whether a frame's DOVI_METADATA needs no second layer of video, as that of a Blu-ray does."""
    header = metadata[struct.unpack_from("N", metadata)[0] :]
    if header[_PROFILE] == 0:
        raise VdenoiseError(
            f"{path} is Dolby Vision of profile 5, whose colours only a Dolby player can show. "
            "Convert it to HDR10 first, for example with FFmpeg's libplacebo filter."
        )
    return bool(header[_HAS_NO_RESIDUAL])


def is_held(encoder: str, codec: str, target: VideoInfo) -> bool:
    """By a stream of `codec`. The `target` still names the source's."""
    is_ten_bit_420 = (target.layout.bits, target.layout.subsampling) == (10, "420")
    is_copied = codec == target.codec and codec in _PROFILES
    return target.dolby_vision and is_ten_bit_420 and (is_copied or encoder in _CONVERTERS)


def encoder_options(encoder: str, target: VideoInfo) -> dict[str, str]:
    if not target.dolby_vision or _CONVERTERS.get(encoder, target.codec) == target.codec:
        return {}
    limits = {"maxrate": str(_BITS_A_SECOND), "bufsize": str(_BITS_A_SECOND)} if encoder == "libx265" else {}
    return {"dolbyvision": "1", **limits}


def record(codec: str, target: VideoInfo) -> bytes | None:
    """The configuration record of a stream with one layer."""
    if not target.dolby_vision:
        return None
    pixel_rate = target.width * target.height * target.rate
    level = next((number for number, most in enumerate(_PIXEL_RATES, 1) if pixel_rate <= most), len(_PIXEL_RATES))
    has_rpu_and_base_layer = 0b101
    profile = _PROFILES[codec] << 9 | level << 3 | has_rpu_and_base_layer
    return struct.pack(">BBHB19x", 1, 0, profile, _COMPATIBILITY.get(target.transfer, _WITH_SDR) << 4)
