"""A whole job: check, resume or start, denoise what is missing, and publish."""

from __future__ import annotations

import errno
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

import av
import cv2

from vdenoise.errors import Notify, UsageError, VdenoiseError, ignore, is_out_of_memory
from vdenoise.files import check_output
from vdenoise.jobs.description import Description, describe
from vdenoise.jobs.filling import has_unfinished_moves, undo_filling
from vdenoise.jobs.job import Job
from vdenoise.jobs.outputs import check_free, is_numbered, place_of
from vdenoise.jobs.planning import PLAIN_PATTERNS
from vdenoise.jobs.report import Report
from vdenoise.jobs.resuming import take_over
from vdenoise.jobs.segments import Segment
from vdenoise.jobs.statistics import Statistics, joined, side_data_seen
from vdenoise.jobs.store import Store
from vdenoise.media.frames import EncodedFrame
from vdenoise.media.video.probe import PIPE
from vdenoise.media.video.timecode import timestamp
from vdenoise.options import Options, flag_of
from vdenoise.repair.findings import changes_by
from vdenoise.weights.download import Progress
from vdenoise.weights.store import Weights, choose_weights

if TYPE_CHECKING:
    from vdenoise.pipeline.stream import FramePipeline
_MOST_FRAMES_SHARE = 0.9
_ROUNDS = 3
"""How often segments are made, if they keep being lost or damaged."""


class Runner:
    """Runs jobs with one set of options, loading the model once."""

    def __init__(
        self, options: Options, notify: Notify = ignore, on_download: Progress | None = None, *, may_spawn: bool = False
    ) -> None:
        """With `may_spawn`, a long job on a large CPU is shared among processes without being asked to.

        Only a command may allow that, since each process imports the main module anew.
        """
        self.may_spawn = may_spawn
        self.options, self.notify, self.on_download = options, notify, on_download
        self._pipelines: dict[tuple[str, bool], FramePipeline] = {}
        self._described: dict[tuple[Path, Path], Description] = {}
        """The last job, which then need not be opened again."""

    def weights(self, *, bayer: bool = False) -> Weights:
        return choose_weights(self.options, bayer=bayer, on_download=self.on_download)

    def pipeline(self, weights: Weights, *, bayer: bool = False) -> FramePipeline:
        # Importing torch takes seconds, so a bad input or output is refused before this point.
        from vdenoise.jobs.loading import make_pipeline

        if (key := (weights.digest(), bayer)) not in self._pipelines or self.options.mf2f:
            self._pipelines = {key: make_pipeline(self.options, weights=weights, bayer=bayer, notify=self.notify)}
        return self._pipelines[key]

    def _pipeline_for(self, job: Job, weights: Weights) -> FramePipeline:
        """With the noise that was sampled in its input."""
        return self.pipeline(weights, bayer=job.input.is_bayer).with_options(job.options)

    def describe(self, source: Path, output: Path) -> Description:
        return self._described.get((source, output)) or describe(Job(source, output, self.options), self.weights())

    def run(self, source: Path, output: Path, on_progress: Progress | None = None) -> Report:
        try:
            return self._run(source, output, on_progress or (lambda done, total: None))
        except (MemoryError, RuntimeError, cv2.error) as error:
            if not is_out_of_memory(error):
                raise
        return self._with_less_memory(source, output).run(source, output, on_progress)

    def _with_less_memory(self, source: Path, output: Path) -> Runner:
        """One that carries on from the finished segments, on the CPU.

        The network has already tried smaller tiles. The other stages work on whole frames.
        """
        gpus = {pipeline.device for pipeline in self._pipelines.values() if pipeline.device.where.type != "cpu"}
        self._pipelines = {}
        for gpu in gpus:
            gpu.release()
        if not gpus:
            raise VdenoiseError(
                f"there is not enough memory for {source}. Close other programs, and the same command carries on."
            )
        if self.options.device != "auto" or PIPE in (source, output) or source.is_fifo():
            raise VdenoiseError(f"{gpus.pop()} has not enough memory for {source}. Pass --device cpu.")
        self.notify(f"{gpus.pop()} has run out of memory, so the rest of {source} is denoised on the CPU.")
        return Runner(replace(self.options, device="cpu"), self.notify, self.on_download, may_spawn=self.may_spawn)

    def _run(self, source: Path, output: Path, progress: Progress) -> Report:
        began = time.monotonic()
        self._check(source, output)
        job = Job(source, output, self.options, self.notify)
        weights = self.weights(bayer=job.input.is_bayer)
        self._described = {(source, output): describe(job, weights)}
        with _explained(output):
            if output == PIPE:
                pipeline = self._pipeline_for(job, weights)
                resumed = 0
                totals = Statistics()
                job.outputs[0].sink.write(lambda: job.stream(pipeline, totals, _ticker(progress, 0, job)), PIPE)
            else:
                pipeline, resumed, totals = self._run_in_segments(job, weights, progress)
        frames = int(totals.get("frames", 0))
        self._give_notices(job, totals)
        noise = {name: round(totals[name] / frames, 2) if name in totals else None for name in ("luma", "chroma")}
        if sensor := job.input.clip.transform.sensor_noise:
            noise |= {"shot": sensor.shot, "read": sensor.read}
        return Report(
            output=str(output),
            frames=frames,
            seconds=round(time.monotonic() - began, 2),
            model=pipeline.model.name,
            device=self._device_name(pipeline),
            precision=pipeline.precision,
            noise=noise,
            resumed_frames=resumed,
            mean_iterations=round(totals["iterations"] / frames, 3) if "iterations" in totals else None,
            adapted_frames=pipeline.adapter.conclude() if pipeline.adapter else None,
            repairs={name: changes_by(name, totals) for name in self.options.repairs} or None,
            input_bytes=_size_of(job.source.files),
            output_bytes=_size_of(job.outputs[0].published),
            is_almost_unchanged=totals.get("barely_changed", 0) > _MOST_FRAMES_SHARE * frames
            and not self.options.repairs,
        )

    def _give_notices(self, job: Job, totals: Statistics) -> None:
        frames = int(totals.get("frames", 0))
        source = job.source_name
        if lost := job.outputs[0].losses(job.source, side_data_seen(totals)):
            self.notify(f"{job.output_name} lacks what {source} had: {'; '.join(lost)}.")
        if job.video and job.video.truncation:
            stated = f" of the {job.info.frames} that its header states" if job.info.frames else ""
            length = timestamp(float(frames / job.info.rate))
            self.notify(f"{source} is truncated; {frames} frames{stated} were salvaged, which last {length}.")

    def _device_name(self, pipeline: FramePipeline) -> str:
        if self.options.cluster:
            return "cluster"
        return self.options.device if self.options.is_spread else str(pipeline.device)

    def _check(self, source: Path, output: Path) -> None:
        options = self.options
        folder = place_of(output)
        for pattern in (output,) if is_numbered(output) else (None, *PLAIN_PATTERNS):
            if has_unfinished_moves(folder, pattern):
                with Store.beside(folder, pattern).locked(output):
                    undo_filling(folder, pattern)
        check_free(output, source, overwrite=options.overwrite)
        if PIPE in (source, output) and options.is_spread:
            raise UsageError("a pipe cannot be spread over several devices.")
        taken = {output.resolve()}
        for name, path in options.by_products.items():
            if PIPE in (output, path) or path.resolve() in taken or path.is_dir():
                raise UsageError(f"{flag_of(name)} needs a file of its own, and a main output that is not a pipe.")
            check_output(path, overwrite=options.overwrite, source=source)
            taken.add(path.resolve())

    def _spread(self, job: Job, pipeline: FramePipeline, finished: int) -> Options:
        """The options, with as many CPU workers as suit the job if the choice is left to us."""
        from vdenoise.jobs.workers import cpu_workers

        options = job.options
        is_chosen = options.is_spread or options.threads or options.mf2f or pipeline.device.where.type != "cpu"
        if is_chosen or not (self.may_spawn and job.source.files):
            return options
        count = cpu_workers((job.expected_frames() or 0) - finished, job.info.width * job.info.height)
        return replace(options, device=",".join(["cpu"] * count))

    def _run_in_segments(self, job: Job, weights: Weights, progress: Progress) -> tuple[FramePipeline, int, Statistics]:
        """Returns the pipeline, how many frames an earlier run had finished, and the statistics of all."""
        store = Store.beside(job.outputs[0].path, job.outputs[0].pattern)
        with store.locked(job.output_name, is_shared=bool(self.options.cluster)), ExitStack() as stack:
            store, weights = take_over(store, job, weights, self.notify)
            if not job.source.files:
                # What came from a pipe cannot be resumed.
                stack.callback(store.clear)
            pipeline = self._pipeline_for(job, weights)
            job.add_by_products(pipeline)
            store.migrate(job)
            store.discard_damaged(self.notify)
            if resumed := sum(segment.frames for segment in store.survey(job.whole)[0]):
                self.notify(f"resuming after {resumed} finished frames.")
                if pipeline.adapter and store.adapted_weights.exists():
                    # If what was learned is damaged, it is learned again.
                    with suppress(VdenoiseError):
                        pipeline.adapter.restore(store.adapted_weights)
            totals = self._publish(job, self._completed(job, pipeline, weights, store, progress), store)
            store.clear()
        return pipeline, resumed, totals

    def _publish(self, job: Job, segments: list[Segment], store: Store) -> Statistics:
        origins = [segment.origin() for segment in segments]
        if not (times := [time for origin in origins for time in origin.times]):
            raise VdenoiseError(f"{job.source_name} has no frames in the section asked for.")

        def check_input() -> None:
            if changed := next(filter(None, (job.original.first_changed(origin.marks) for origin in origins)), None):
                raise VdenoiseError(
                    f"{changed} was changed or moved while it was being denoised.\n"
                    "Put it back to carry on, or pass --overwrite to start afresh."
                )

        check_input()
        for index, planned in reversed(list(enumerate(job.outputs))):
            records = partial(_records, segments, index)
            overwrite = self.options.overwrite
            planned.publish(records, times, store.folder, overwrite=overwrite, check=check_input, notify=self.notify)
        return joined(segment.statistics() for segment in segments)

    def _completed(
        self, job: Job, pipeline: FramePipeline, weights: Weights, store: Store, progress: Progress
    ) -> list[Segment]:
        """Denoise whatever is missing, until the segments of the whole job are there and sound."""
        for done_rounds in count():
            finished, missing = store.survey(job.whole)
            progress(frames := sum(segment.frames for segment in finished), job.expected_frames())
            if not missing:
                return finished
            if done_rounds == (_ROUNDS if job.source.files else 1):
                break
            spread = self._spread(job, pipeline, frames)
            tick = _ticker(progress, frames, job)
            if spread.is_spread and not job.outputs[0].is_merged:
                from vdenoise.jobs.workers import distribute

                distribute(job, missing, spread, weights=weights, store=store, progress=progress, notify=self.notify)
            else:
                for frame_range in missing:
                    job.work(pipeline, store, frame_range, tick)
            store.discard_damaged(self.notify)
        raise VdenoiseError(
            f"finished frames were lost from {store.folder}. Check that disk, and what else writes to it."
        )


def _size_of(files: list[Path]) -> int | None:
    return sum(file.stat().st_size for file in files) if files else None


def _ticker(progress: Progress, done: int, job: Job) -> Callable[[], None]:
    counter = count(done + 1)
    total = job.expected_frames()
    return lambda: progress(next(counter), total)


def _records(segments: list[Segment], output: int) -> Iterator[EncodedFrame]:
    return (record for segment in segments for record in segment.records(output))


@contextmanager
def _explained(output: Path) -> Iterator[None]:
    try:
        yield
    except (BrokenPipeError, MemoryError):
        raise
    except (OSError, av.FFmpegError) as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise VdenoiseError(
                f"there is no space left to write {output}. Free some, and the same command carries on."
            ) from error
        raise VdenoiseError(f"cannot write {output}: {error.strerror or error}.") from error
