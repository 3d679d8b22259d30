"""AV1 by the libaom of the ffmpeg program, the only encoder at hand that takes a film grain table.

It reads the table before the first frame, so the frames of a run wait in a temporary file until the last one is known.
"""

from __future__ import annotations

import io
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import closing
from fractions import Fraction
from itertools import groupby
from pathlib import Path

import av
import numpy as np

from vdenoise.errors import VdenoiseError
from vdenoise.media.frames import EncodedFrame, Encoder, Frame, VideoInfo
from vdenoise.media.grain.model import GrainModel
from vdenoise.media.picture import Picture
from vdenoise.media.pixels import colour_range, plane_views, to_av
from vdenoise.media.video.encoder_options import LIBAOM, with_overrides
from vdenoise.media.video.encoders import EncoderPlan, OutputTimes
from vdenoise.media.video.ffmpeg import run_ffmpeg
from vdenoise.media.video.grain_table import table_of

_FRAMES = "frames.yuv"
_TABLE = "grain.tbl"
_CODED = "coded.mkv"


class LibaomEncoder(Encoder):
    """An `Encoder` whose first frame is a keyframe."""

    def __init__(self, plan: EncoderPlan, source: VideoInfo) -> None:
        self.plan = plan
        self.source = source
        self.output_times = OutputTimes(source, plan.target)
        self.folder = Path(tempfile.mkdtemp(prefix="vdenoise-"))
        self.times: list[tuple[int, int]] = []
        self.models: list[GrainModel | None] = []

    def encode(self, frame: Frame) -> list[EncodedFrame]:
        built = to_av(frame, self.source, self.plan.target, self.plan.pixel_format)
        with (self.folder / _FRAMES).open("ab") as file:
            file.writelines(plane.tobytes() for plane in plane_views(built, self.plan.target.layout))
        self.times.append(self.output_times.of(frame))
        self.models.append(frame.grain.model if frame.grain else None)
        return []

    def flush(self) -> Iterator[EncodedFrame]:
        with av.open(io.BytesIO(self.as_matroska()), "r") as container:
            packets = [packet for packet in container.demux(video=0) if packet.size]
        for packet, (pts, duration) in zip(packets, self.times, strict=True):
            yield EncodedFrame(bytes(packet), pts, duration, packet.is_keyframe)

    def close(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def as_matroska(self) -> bytes:
        """Encode the frames at the nominal rate."""
        target, options = self.plan.target, self.plan.options
        if self.plan.signals_grain:
            runs = (next(run) for _, run in groupby(enumerate(self.models), key=lambda item: id(item[1])))
            entries = [(Fraction(number) / target.rate, model) for number, model in runs]
            (self.folder / _TABLE).write_text(table_of(entries, target.rate, seed=self.times[0][0]))
            options = with_overrides({"aom-params": f"film-grain-table={_TABLE}"}, options)
        reading = {"f": "rawvideo", "pix_fmt": self.plan.pixel_format, "s": f"{target.width}x{target.height}"}
        reading |= {"framerate": str(target.rate), "color_range": str(int(colour_range(target.layout)))}
        tags = {"colorspace": target.matrix, "color_primaries": target.primaries, "color_trc": target.transfer}
        before = [word for key, value in (reading | tags).items() for word in (f"-{key}", value)]
        after = [word for key, value in options.items() for word in (f"-{key}:v", value)]
        done = run_ffmpeg("-v", "error", *before, "-i", _FRAMES, "-c:v", LIBAOM, *after, _CODED, folder=self.folder)
        coded = b"" if done.returncode else (self.folder / _CODED).read_bytes()
        if done.returncode:
            cause = done.stderr.decode(errors="replace").strip().partition("\n")[0]
            raise VdenoiseError(f"{LIBAOM} failed: {cause or f'status {done.returncode}'}")
        return coded


def sample_of(plan: EncoderPlan) -> bytes:
    """A Matroska file of one frame, whose stream has the headers that each run of `plan` has."""
    target = plan.target
    planes = tuple(np.zeros((3, 1, 1), np.float32))
    with closing(LibaomEncoder(plan, target)) as encoder:
        encoder.encode(Frame(0, 1, lambda: Picture(planes, "yuv")))
        return encoder.as_matroska()
