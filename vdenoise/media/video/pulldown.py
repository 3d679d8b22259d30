"""Find the frames of a film among the fields of 3:2 pulldown, by FFmpeg's `fieldmatch` and `decimate`.

`fieldmatch` takes only 8 bits, and noise passes for combs with it. So both filters see a narrow 8-bit copy of the luma,
with the frame's number in place of its chroma. What comes out then tells which of the real fields belong together.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import av
import numpy as np

from vdenoise.media.frames import Frame, VideoInfo
from vdenoise.media.layout import Layout
from vdenoise.media.picture import to_uint8
from vdenoise.media.pixels import planar_format, plane_views, to_av
from vdenoise.media.spaces import resample, yuv_planes
from vdenoise.media.video.combing import CYCLE
from vdenoise.media.video.filters import filtered

_NUMBERS_HELD = 4 * CYCLE
_COLUMNS_AVERAGED = 2
_LEAST_WIDTH_PIXELS = 32


def _proxy(frame: Frame, number: int) -> av.VideoFrame:
    luma = yuv_planes(frame.picture())[0]
    narrow = to_uint8(resample(luma, (len(luma), max(_LEAST_WIDTH_PIXELS, luma.shape[1] // _COLUMNS_AVERAGED))))
    return av.VideoFrame.from_ndarray(np.stack([narrow, *[np.full_like(narrow, number)] * 2]), "yuv444p")


def film_frames(frames: Iterable[Frame], info: VideoInfo, parity: str) -> Iterator[av.VideoFrame]:
    """Four for every five `frames`. `parity` is `tff` or `bff`."""
    held: dict[int, Frame] = {}

    def proxies() -> Iterator[av.VideoFrame]:
        for number, frame in enumerate(frames):
            held[number % _NUMBERS_HELD] = frame
            yield _proxy(frame, number % _NUMBERS_HELD)

    filters = [f"fieldmatch=order={parity}:combmatch=full:mchroma=0", f"decimate=cycle={CYCLE}:chroma=0"]
    for match in filtered(proxies(), info.rate, filters):
        numbers = plane_views(match, Layout("yuv"))[1][:2, 0]
        top, bottom = (to_av(held[int(number)], info, info, planar_format(info.layout)) for number in numbers)
        for woven, other in zip(plane_views(top, info.layout), plane_views(bottom, info.layout), strict=True):
            woven[1::2] = other[1::2]
        # An edit can leave a field without its partner.
        lone = f"bwdif=mode=send_frame:parity={parity}"
        yield next(filtered([top], info.rate, [lone])) if match.interlaced_frame else top
