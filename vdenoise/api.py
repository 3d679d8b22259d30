"""The Python interface. Importing it is quick: torch is loaded by the first call."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

from vdenoise.errors import Notify, UsageError
from vdenoise.jobs.report import Report
from vdenoise.options import Options, Scope
from vdenoise.options.values import FrameCount

if TYPE_CHECKING:
    import av

    from vdenoise.jobs.loose_frames import PlanarFrame
    from vdenoise.media.frames import Frame
    from vdenoise.media.picture import Array
    from vdenoise.pipeline.frames import Denoised
    from vdenoise.pipeline.stream import FramePipeline
    from vdenoise.stages import Stage

AnyFrame = TypeVar("AnyFrame", "Array", "av.VideoFrame", "PlanarFrame")


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def denoise_file(
    source: str | PathLike[str],
    output: str | PathLike[str],
    options: Options | None = None,
    *,
    on_progress: Callable[[int, int | None], None] | None = None,
    on_notice: Notify = _warn,
) -> Report:
    """What `vdenoise run` does for one video, image sequence or raw burst.

    `on_progress` gets the frames done and, if it is known, their total. Raises `VdenoiseError` for any
    expected failure, after which `output` is as it was.
    """
    from vdenoise.jobs.outputs import named_output
    from vdenoise.jobs.run import Runner

    with named_output(fspath(output)) as target:
        return Runner(options or Options(), on_notice).run(Path(source), target, on_progress)


class Pipeline:
    """Denoises frames as they are pushed, with the model loaded once. One thread may use it at a time.

    A frame is an array, as for `denoise_frames`, or an `av.VideoFrame`. Each result has the form of its frame: the
    shape and type of an array, or the pixel format, times and tags of a `VideoFrame`.
    An option that only a file can honour, such as `start` or `codec`, raises `UsageError`.
    """

    def __init__(self, options: Options | None = None, *, on_notice: Notify = _warn) -> None:
        self._options = options or Options()
        self._notify = on_notice
        refused = list(self._options.given(Scope.READING, Scope.WRITING, Scope.JOB))
        if refused := refused + ["several devices"] * (len(self._options.devices) > 1):
            raise UsageError(
                f"frames that are handed over one by one have no file, so {', '.join(refused)} cannot apply."
            )
        if any(area.time not in (0, FrameCount(0)) for area in self._options.noise_sample):
            raise UsageError("frames that are handed over one by one can be sampled only in the first, with no @TIME.")
        self._pipeline: FramePipeline | None = self._load()
        self._stream: Stage[Frame, Denoised] | None = None

    def _load(self) -> FramePipeline:
        from vdenoise.jobs.loading import make_pipeline

        return make_pipeline(self._options, notify=self._notify)

    def _loaded(self) -> FramePipeline:
        if self._pipeline is None:
            raise UsageError("this Pipeline is closed.")
        return self._pipeline

    @property
    def latency(self) -> int:
        """The most frames that can have been pushed and not yet returned."""
        return self._loaded().latency

    def push(self, frame: AnyFrame) -> list[AnyFrame]:
        """Take the next frame of the clip, and return those that are finished, in order. `frame` may be reused."""
        from vdenoise.jobs.loose_frames import clip_of, frame_of, sampled_in

        pipeline = self._loaded()
        given = frame_of(frame)
        if self._stream is None:
            clip, pixels = clip_of(frame, self._options)
            self._stream = pipeline.with_options(sampled_in([given], clip, self._options)).open(clip, pixels)
        stream = self._stream
        return self._finished(lambda: stream.push(given))

    def flush(self) -> list[AnyFrame]:
        """End the clip, and return the rest of its frames. The next frame that is pushed starts another."""
        self._loaded()
        if self._stream is None:
            return []
        frames = self._finished(self._stream.flush)
        self._end_clip()
        return frames

    def _finished(self, work: Callable[[], Iterable[Denoised]]) -> list[Any]:
        """A failure ends the clip, and loses the frames that were waiting."""
        from vdenoise.jobs.loose_frames import in_callers_form

        try:
            return list(map(in_callers_form, work()))
        except BaseException:
            self._end_clip()
            raise

    def _end_clip(self) -> None:
        if self._stream:
            self._stream.close()
        self._stream = None
        if self._pipeline and self._options.mf2f:
            # What was learned from one clip's noise is not for the next.
            self._pipeline = self._load()

    def close(self) -> None:
        """Stop its threads and free the model. Frames that are still waiting are dropped, so `flush` first."""
        self._pipeline = None
        self._end_clip()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def denoise_frames(
    frames: Iterable[AnyFrame], options: Options | None = None, *, on_notice: Notify = _warn
) -> Iterator[AnyFrame]:
    """Denoise (H, W, 3) RGB or (H, W) grey arrays, or `av.VideoFrame`s, lazily and in bounded memory.

    Arrays are uint8, uint16, or floats in 0..1. Each result has the shape and type of its frame.
    """
    pipeline = Pipeline(options, on_notice=on_notice)

    def denoised() -> Iterator[Any]:
        with pipeline:
            for frame in frames:
                yield from pipeline.push(frame)
            yield from pipeline.flush()

    return denoised()
