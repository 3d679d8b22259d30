"""One input on its way to its outputs, a range of frames at a time."""

from __future__ import annotations

import time
from bisect import bisect_left
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property
from itertools import chain, dropwhile, takewhile
from pathlib import Path
from typing import TYPE_CHECKING

from vdenoise.errors import Notify, UsageError, ignore
from vdenoise.jobs.frame_check import FrameCheck
from vdenoise.jobs.originals import Original
from vdenoise.jobs.planning import plan_grain_table, plan_output, plan_repair_map, plan_uncertainty_map, suited_to
from vdenoise.jobs.regrain import Regrain
from vdenoise.jobs.sampling import with_sampled_noise
from vdenoise.jobs.segments import BEGINNING, END, FrameRange
from vdenoise.jobs.sources import open_source
from vdenoise.jobs.statistics import count_frame
from vdenoise.jobs.store import Store
from vdenoise.jobs.times import FrameTimes
from vdenoise.media.frames import EncodedFrame, Frame, Source
from vdenoise.media.grain.measure import grain_layout
from vdenoise.media.grain.model import GrainStrength
from vdenoise.media.pixels import rounding_for
from vdenoise.media.raw.reader import RawReader
from vdenoise.media.samples import FLOATS, Rounding
from vdenoise.media.video.aux_streams import Section
from vdenoise.media.video.reader import video_file
from vdenoise.options import Options
from vdenoise.pipeline.inputs import MEASURE_EVERY
from vdenoise.process import release_memory

if TYPE_CHECKING:
    from vdenoise.pipeline.frames import Denoised
    from vdenoise.pipeline.stream import FramePipeline

_LEAD_IN = 20
"""Frames denoised and thrown away before a range, so that the noise map and a recurrent state have settled."""
_LONGEST_SEGMENT_SECONDS = 40
_SHORTEST_SEGMENT_FRAMES = 48
_LONGEST_SEGMENT_FRAMES = 240
_CPU_SEGMENT_PIXELS = 70_000_000
"""About 16 seconds of the default model on two cores."""


class Job:
    """Making one opens the input and checks the outputs. It is cheap, so each worker makes its own."""

    def __init__(self, source: Path, output: Path, options: Options, notify: Notify = ignore) -> None:
        self.source_name, self.output_name = source, output
        opened = open_source(source, options, notify, for_output=True)
        self.options = options = with_sampled_noise(options, source, opened)
        self.section = _section(opened.source, source, options)
        self.video = video_file(opened.source)
        if self.video:
            self.video.insist_on(*self.section.seconds if self.section else ())
        self.input = replace(opened, source=suited_to(output, opened.source))
        self.source, self.info = self.input.source, self.input.source.info
        self.original = Original(self.source.files)
        self.original.refuse_to_replace([output, *options.by_products.values()])
        section = self.section
        self.whole = self._whole()
        self.outputs = [plan_output(output, self.source, named=source, section=section, options=options, notify=notify)]
        if self.outputs[0].is_merged and section:
            raise UsageError("a merged DNG uses the whole burst, so --start, --end and --duration do not apply.")
        if options.repair_map:
            if self.outputs[0].is_merged:
                raise UsageError("--repair-map needs an output with all of the frames, not one merged DNG.")
            self.outputs.append(plan_repair_map(options.repair_map, self.info))
        self.regrain: Regrain | None = None
        if options.regrain or options.grain_table:
            if self.input.is_bayer:
                raise UsageError("--regrain and --grain-table are for developed pictures, not for a raw mosaic.")
            main = self.outputs[0]
            layout = grain_layout(main.layout or self.info.layout)
            grain = GrainStrength(options.regrain, options.chroma_regrain)
            self.regrain = Regrain(layout, grain, bool(options.regrain) and not main.signals_grain)
            if options.grain_table:
                grain = replace(grain, overall=options.regrain or 1)
                self.outputs.append(plan_grain_table(options.grain_table, self.info, layout, grain))

    def add_by_products(self, pipeline: FramePipeline) -> None:
        if self.options.uncertainty_map:
            threshold = pipeline.model.exit_threshold or pipeline.model.stored_exit_threshold()
            self.outputs.append(plan_uncertainty_map(self.options.uncertainty_map, self.info, threshold))

    @cached_property
    def timeline(self) -> list[int]:
        return self.source.timeline()

    def _whole(self) -> FrameRange:
        if self.section is None:
            return FrameRange(BEGINNING, END)
        start, end, unit = self.section.start, self.section.end, self.info.time_base
        return FrameRange(round(start / unit), END if end is None else round(end / unit))

    def expected_frames(self) -> int | None:
        if self.whole == FrameRange(BEGINNING, END) or not self.source.files:
            return self.info.frames
        return bisect_left(self.timeline, self.whole.end) - bisect_left(self.timeline, self.whole.start)

    def _rounding(self) -> Rounding:
        """A result is rounded once, and so not before it has been developed, or has got its grain."""
        layout = self.outputs[0].layout
        if layout is None or isinstance(self.source, RawReader) or (self.regrain and self.regrain.adds_to_pixels):
            return FLOATS
        return rounding_for(self.info.layout, layout)._replace(is_lossy=self.outputs[0].flattens_dither)

    def results(self, pipeline: FramePipeline, frame_range: FrameRange) -> Generator[Denoised, None, None]:
        """The denoised frames of `frame_range`, just as a run from the beginning would give them."""
        first = 0
        if frame_range.start != BEGINNING and self.source.files:
            first = bisect_left(self.timeline, frame_range.start) - _LEAD_IN - pipeline.reach
            first = max(0, first // MEASURE_EVERY * MEASURE_EVERY)
        frames = self.source.frames(self.timeline[first] if first else None)
        if self.outputs[0].is_merged:
            # Running backwards lets the first frame, which is the one written, gather from all the others.
            frames = (next(self.source.frames(pts)) for pts in reversed(self.timeline))
            frame_range = FrameRange(BEGINNING, END)
        clip = replace(self.input.clip, first=first, rounding=self._rounding())
        check = FrameCheck(holds_brightness=pipeline.model.processing.holds_brightness, grain=self.options.regrain)
        with closing(pipeline.run(check.entering(frames), clip)) as results:
            followed = check.leaving(self.regrain.followed(results) if self.regrain else results)
            started = dropwhile(lambda result: result.frame.pts < frame_range.start, followed)
            yield from takewhile(lambda result: result.frame.pts < frame_range.end, started)

    def rendered(self, result: Denoised) -> list[Frame | None]:
        """The frame for each output."""
        shift = 0 if self.whole.start == BEGINNING else self.whole.start
        frame = replace(result.frame, pts=result.frame.pts - shift, grain=result.grain)
        return [
            None if out.is_merged and frame.pts else out.render(frame, result.picture, result) for out in self.outputs
        ]

    def stream(
        self, pipeline: FramePipeline, totals: dict[str, float], on_frame: Callable[[], None]
    ) -> Iterator[EncodedFrame]:
        """The main output's records, straight from the pipeline, for a pipe."""
        encoder = self.outputs[0].sink.encoder()
        for result in self.results(pipeline, self.whole):
            count_frame(totals, result)
            on_frame()
            if frame := self.rendered(result)[0]:
                yield from encoder.encode(frame)

    def work(
        self,
        pipeline: FramePipeline,
        store: Store,
        frame_range: FrameRange,
        on_frame: Callable[[], None] = lambda: None,
    ) -> None:
        """Denoise `frame_range` into segments. The pipeline runs on across them; only the encoders start anew."""
        length = self._segment_length(pipeline)
        with closing(self.results(pipeline, frame_range)) as results:
            start = frame_range.start
            following = next(results, None)
            while start < frame_range.end:
                with store.writing(start) as segment, ExitStack() as stack:
                    began = time.monotonic()
                    encoders = [stack.enter_context(closing(output.sink.encoder())) for output in self.outputs]
                    pending = chain([following] if following else [], results)
                    following = None
                    for result in pending:
                        is_due = result.number % length == 0 or time.monotonic() - began > _LONGEST_SEGMENT_SECONDS
                        if segment.frames and is_due and not self.outputs[0].is_merged:
                            following = result
                            break
                        for index, frame in enumerate(self.rendered(result)):
                            segment.add(index, encoders[index].encode(frame) if frame else [])
                        count_frame(segment.statistics, result)
                        segment.origin.times.append(result.frame.pts)
                        self.original.note(result.frame.origin, segment.origin.marks)
                        segment.frames += 1
                        on_frame()
                    # An encoder holds hundreds of megabytes, so none may live on into the next segment.
                    for index in range(len(encoders) if segment.frames else 0):
                        segment.add(index, encoders.pop(0).flush())
                    start = segment.end = following.frame.pts if following else frame_range.end
                    if pipeline.adapter and following:
                        pipeline.adapter.save(store.adapted_weights)
                release_memory()

    def _segment_length(self, pipeline: FramePipeline) -> int:
        """Fixed lengths make a resumed run put its keyframes where an uninterrupted one does."""
        length = min(_LONGEST_SEGMENT_FRAMES, max(_SHORTEST_SEGMENT_FRAMES, (self.info.frames or 10**6) // 16))
        if pipeline.device.where.type == "cpu":
            length = min(length, _CPU_SEGMENT_PIXELS // (self.info.width * self.info.height))
        return max(1, length // MEASURE_EVERY) * MEASURE_EVERY


def _section(source: Source, name: Path, options: Options) -> Section | None:
    """It begins and ends on frames."""
    start, duration, end, unit = options.start, options.duration, options.end, source.info.time_base
    if start is None and duration is None and end is None:
        return None
    times = FrameTimes(source, name)
    first = times.first_from(start or 0.0, "--start")
    if duration is not None:
        last = times.after(duration, first)
    else:
        last = None if end is None else times.after(end, times.origin)
    if last is not None and last <= first:
        raise UsageError("--end must come after --start.")
    return Section(first * unit, None if last is None else last * unit)
