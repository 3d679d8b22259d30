"""vdenoise as a VapourSynth filter: `vdenoise.vapoursynth.denoise(clip, **options)`.

The networks carry state from frame to frame, while VapourSynth asks for frames in any order. So the clip is denoised
in fixed chunks, each after a fixed run of earlier frames. Frame n then depends on nothing but the clip and n.
"""

from __future__ import annotations

import math
import sys
from collections import OrderedDict, deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields, replace
from os import PathLike
from typing import Any

import numpy as np

from vdenoise.api import Pipeline
from vdenoise.errors import UsageError
from vdenoise.jobs.loose_frames import PlanarFrame, clip_of, frame_of, sampled_in
from vdenoise.media.layout import Layout
from vdenoise.media.picture import Array
from vdenoise.options import Options
from vdenoise.options.values import FrameCount
from vdenoise.pipeline.inputs import MEASURE_EVERY
from vdenoise.pipeline.repair import reach_of

try:
    import vapoursynth as vs
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "vdenoise.vapoursynth needs VapourSynth R78 and Python 3.12, or later. Install the extra `vapoursynth`."
    ) from error

_OLDEST_RELEASE = 78
"""Earlier ones can deadlock when a filter fetches frames by itself."""
_WARM_UP_FRAMES = 12
_LOOK_AHEAD_FRAMES = 4
_KEPT_BYTES = 2**30
_FEWEST_KEPT_FRAMES = 32
_LINEAR_TRANSFER = 8


def denoise(
    clip: vs.VideoNode, *, chunk: int = 160, settings: str | PathLike[str] | None = None, **options: Any
) -> vs.VideoNode:
    """The clip without its noise, in the same format and with the same frame properties.

    `options` are those of `vdenoise.Options`, and override those in the file `settings`. A smaller `chunk` makes
    seeking quicker, and a whole pass slower.
    """
    if vs.__version__.release_major < _OLDEST_RELEASE:
        raise UsageError(f"vdenoise needs VapourSynth R{_OLDEST_RELEASE} or later, and this is {vs.__version__}.")
    if not isinstance(clip, vs.VideoNode):
        raise UsageError(f"denoise takes a video clip, not {type(clip).__name__}.")
    if not (clip.format and clip.width):
        raise UsageError("the clip changes its format or its size. Resize it to one first.")
    if clip.format.sample_type == vs.INTEGER and clip.format.bits_per_sample > 16:
        raise UsageError(f"{clip.format.name} has more than 16 bits. Convert it to 16 bits or to floats first.")
    if not isinstance(chunk, int) or chunk < 1:
        raise UsageError(f"chunk must be a number of frames, not {chunk!r}.")
    if unknown := options.keys() - {field.name for field in fields(Options)}:
        raise UsageError(f"vdenoise has no option '{min(unknown)}'.")
    chosen = Options.from_settings(settings, **options) if settings else Options(**options)
    chunks = _Chunks(clip, _with_sampled_noise(clip, chosen), chunk)
    # Asking for the source's own frame n here would make its decoder seek back, since the pipeline reads ahead.
    blank = clip.std.BlankClip(keep=True)
    return blank.std.ModifyFrame(blank, lambda n, f: chunks.frame(n))


def _with_sampled_noise(clip: vs.VideoNode, options: Options) -> Options:
    areas = options.noise_sample
    options = replace(options, noise_sample=())
    for area in areas:
        number = area.time.frames if isinstance(area.time, FrameCount) else math.ceil(area.time * clip.fps - 1e-6)
        if number >= len(clip):
            raise UsageError(f"the time of the noise sample {area} is beyond the clip's {len(clip)} frames.")
        frames = [_planar(frame) for frame in clip[number : number + 2].frames()]
        clip_info = clip_of(frames[0], options)[0]
        options = sampled_in(list(map(frame_of, frames)), clip_info, replace(options, noise_sample=(area,)))
    return options


def _log(message: str) -> None:
    print(f"vdenoise: {message}", file=sys.stderr)


class _Chunks:
    """One chunk at a time is being denoised, as far as the requests need. VapourSynth makes one call at a time."""

    def __init__(self, clip: vs.VideoNode, options: Options, length: int) -> None:
        self.clip = clip
        self.length = length
        self.reach = reach_of(options.repairs)
        self.pipeline = Pipeline(options, on_notice=_log)
        self.thread = ThreadPoolExecutor(1, "vdenoise")
        """Requests come on any of VapourSynth's threads, and cuDNN would tune itself again in each."""
        vs.register_on_destroy(self.close)
        frame_bytes = clip.width * clip.height * clip.format.bytes_per_sample * clip.format.num_planes
        self.most_kept = max(_FEWEST_KEPT_FRAMES, min(_KEPT_BYTES // frame_bytes, length + _FEWEST_KEPT_FRAMES))
        self.finished = OrderedDict[int, vs.VideoFrame]()
        self.waiting = deque[tuple[int, vs.VideoFrame]]()
        self.unread = self.to_come = range(0)

    def close(self) -> None:
        self.thread.shutdown()
        self.pipeline.close()

    def frame(self, number: int) -> vs.VideoFrame:
        try:
            if number not in self.finished and number not in self.to_come:
                self._begin_chunk_of(number)
            while number not in self.finished:
                self._advance(wanted=number)
        except BaseException:
            self.to_come = range(0)
            raise
        self.finished.move_to_end(number)
        frame = self.finished[number]
        self._forget_oldest()
        return frame

    def _begin_chunk_of(self, number: int) -> None:
        # Threads overtake each other, so the last frames of a chunk may be asked for after the first of the next.
        if self.to_come and 0 < number - self.to_come.start < 2 * _FEWEST_KEPT_FRAMES:
            while self.to_come:
                self._advance(wanted=number)
        self._flush()
        self.waiting.clear()
        start = number // self.length * self.length
        self.to_come = range(start, min(start + self.length, len(self.clip)))
        # From a multiple of this, the noise is measured on the same frames as in `vdenoise run`.
        first = max(0, (start - _WARM_UP_FRAMES - self.reach) // MEASURE_EVERY * MEASURE_EVERY)
        self.unread = range(first, min(self.to_come.stop + _LOOK_AHEAD_FRAMES + self.reach, len(self.clip)))

    def _advance(self, wanted: int) -> None:
        if self.unread:
            source = self.clip.get_frame(self.unread.start)
            self.waiting.append((self.unread.start, source))
            self.unread = self.unread[1:]
            results = self.thread.submit(self.pipeline.push, _planar(source)).result()
        else:
            results = self._flush()
        for result in results:
            number, source = self.waiting.popleft()
            if number in self.to_come:
                self.finished[number] = _with_planes(source, result.planes)
                self.to_come = self.to_come[1:]
        if wanted not in self.finished:
            self._forget_oldest()

    def _flush(self) -> list[PlanarFrame]:
        flush: Callable[[], list[PlanarFrame]] = self.pipeline.flush
        return self.thread.submit(flush).result()

    def _forget_oldest(self) -> None:
        while len(self.finished) > self.most_kept:
            self.finished.popitem(last=False)


def _planar(frame: vs.VideoFrame) -> PlanarFrame:
    form, properties = frame.format, frame.props
    is_rgb = form.color_family == vs.RGB
    layout = Layout(
        "rgb" if is_rgb else "grey" if form.color_family == vs.GRAY else "yuv",
        32 if form.sample_type == vs.FLOAT else form.bits_per_sample,
        full_range=properties.get("_Range", int(is_rgb)) == 1,
    )
    return PlanarFrame(
        tuple(np.asarray(frame[index]) for index in range(form.num_planes)),
        layout,
        is_interlaced=bool(properties.get("_FieldBased")),
        is_light=is_rgb and properties.get("_Transfer") == _LINEAR_TRANSFER,
    )


def _with_planes(source: vs.VideoFrame, planes: tuple[Array, ...]) -> vs.VideoFrame:
    frame = source.copy()
    for index, plane in enumerate(planes):
        np.asarray(frame[index])[:] = plane
    return frame
