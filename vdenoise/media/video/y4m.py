"""Write Y4M, to a file or to standard output."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np

from vdenoise.errors import Notify, ignore
from vdenoise.media.frames import EncodedFrame, Frame, IntraEncoder, VideoInfo
from vdenoise.media.layout import Layout, LayoutChoice
from vdenoise.media.pixels import planar_format, plane_views, to_av
from vdenoise.media.video.probe import PIPE

_FRAME = b"FRAME\n"


class Y4mWriter:
    """A `Sink` that reads its frames once, so that it can stream."""

    def __init__(self, source: VideoInfo, choice: LayoutChoice, notify: Notify = ignore) -> None:
        own = choice.applied(source.layout)
        layout = replace(own, alpha=False, bits=min(own.bits, 16))
        if own.colour == "rgb" or own.subsampling in ("440", "410") or (own.subsampling == "411" and own.bits > 8):
            layout = Layout("yuv", layout.bits, full_range=own.full_range and own.colour != "rgb")
        if layout != own:
            notify(f"Y4M cannot hold {planar_format(own)}, so the frames are written as {planar_format(layout)}.")
        self.source = source
        self.target = replace(source, layout=layout)

    def encoder(self) -> IntraEncoder:
        return IntraEncoder(self._code)

    def _code(self, frame: Frame) -> EncodedFrame:
        built = to_av(frame, self.source, self.target, planar_format(self.target.layout))
        data = b"".join(np.ascontiguousarray(plane).tobytes() for plane in plane_views(built, self.target.layout))
        return EncodedFrame(data, frame.pts, frame.duration)

    def _header(self) -> bytes:
        info, layout = self.target, self.target.layout
        if layout.colour == "grey":
            colour = f"mono{layout.bits}" if layout.bits > 8 else "mono"
        elif layout.bits > 8:
            colour = f"{layout.subsampling}p{layout.bits}"
        else:
            siting = {"left": "mpeg2", "topleft": "paldv"}.get(info.chroma_siting or "", "jpeg")
            colour = f"420{siting}" if layout.subsampling == "420" else layout.subsampling
        aspect = f"{info.pixel_aspect.numerator}:{info.pixel_aspect.denominator}" if info.pixel_aspect else "0:0"
        fields = (info.first_field or "progressive")[0]
        tags = f"W{info.width} H{info.height} F{info.rate.numerator}:{info.rate.denominator} I{fields}"
        levels = f" XCOLORRANGE={'FULL' if layout.full_range else 'LIMITED'}" if info.range_is_tagged else ""
        return f"YUV4MPEG2 {tags} A{aspect} C{colour}{levels}\n".encode()

    def write(self, coded: Callable[[], Iterator[EncodedFrame]], path: Path) -> None:
        with nullcontext(sys.stdout.buffer) if path == PIPE else path.open("wb") as file:
            file.write(self._header())
            for item in coded():
                file.write(_FRAME + item.data)
                self._frame_bytes = len(_FRAME) + len(item.data)
            file.flush()

    def count(self, path: Path) -> int:
        return (path.stat().st_size - len(self._header())) // self._frame_bytes
