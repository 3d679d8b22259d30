"""The pipeline: frames are pushed in, and denoised frames come out in the same order, in bounded memory."""

from __future__ import annotations

import copy
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from functools import cached_property, partial
from pathlib import Path

from vdenoise.backends.choice import backend_for
from vdenoise.backends.device import Device
from vdenoise.backends.pictures import stored_form
from vdenoise.backends.schedule import Schedule
from vdenoise.backends.tiling import Tiler
from vdenoise.errors import Notify, ignore
from vdenoise.media.frames import Frame, frames_of
from vdenoise.media.picture import Picture
from vdenoise.models.base import Denoiser
from vdenoise.noise.estimator import NoiseEstimator
from vdenoise.noise.profile import ProfileEstimator
from vdenoise.options import Options
from vdenoise.pipeline.analysed import AnalysedFrame
from vdenoise.pipeline.calls import Calls
from vdenoise.pipeline.finish import Finishing
from vdenoise.pipeline.frames import Denoised, InferredFrame, MeasuredFrame, MovingFrame, SourceFrame
from vdenoise.pipeline.inputs import ClipInfo
from vdenoise.pipeline.lead_in import FadeFromLeadIn, LeadIn
from vdenoise.pipeline.motion import find_motion
from vdenoise.pipeline.network import Network, prepared
from vdenoise.pipeline.noise_map import GivenNoise, Measuring, NoiseMaps, NoiseProfiles
from vdenoise.pipeline.repair import HostFrame, Repairing, reach_of, to_device, to_host
from vdenoise.pipeline.repeats import merge_repeats
from vdenoise.pipeline.rounding import Rounder, arrived
from vdenoise.pipeline.source import Numbering
from vdenoise.pipeline.steering import Steering
from vdenoise.pipeline.upload import Upload
from vdenoise.stages import Delay, Each, Stage
from vdenoise.weights.checkpoint import estimator_of

_PLAIN_CLIP = ClipInfo()


class Adapter(Stage[AnalysedFrame, AnalysedFrame]):
    """Changes the model as the frames go by, and passes each on once the model is ready for it."""

    def save(self, path: Path) -> None:
        """Write what has been learned. This may be called from another thread."""
        raise NotImplementedError

    def restore(self, path: Path) -> None:
        raise NotImplementedError

    def conclude(self) -> int:
        """Tell the user what happened, and return the number of frames that the adapted model denoised."""
        raise NotImplementedError


class FramePipeline:
    """Runs any model on any number of clips, working from the model's `spec` and `processing` alone."""

    def __init__(
        self, model: Denoiser, device: Device, options: Options | None = None, notify: Notify = ignore
    ) -> None:
        self.model = device.place(model).eval()
        self.options = options or Options()
        self.notify = notify
        self.backend = backend_for(device, self.options.threads)
        self.adapter: Adapter | None = None

    def open(self, clip: ClipInfo, pixels: int, schedule: Schedule | None = None) -> Stage[Frame, Denoised]:
        """The stream of one clip, whose frames have about so many pixels. It must be closed."""
        schedule = schedule or self.backend.schedule(pixels)
        if self.options.removes_nothing and not self.options.sharpen:
            return self._without_denoising(clip, schedule)
        finishing = schedule.step("finishing", FadeFromLeadIn().then(Finishing(self.backend, self.model, self.options)))
        rounding = schedule.step("rounding", Rounder(self.backend, clip.rounding))
        stages = (
            schedule.analysis(self._analysis(clip, schedule))
            .then(self._network(schedule))
            .then(schedule.finishing(finishing.then(rounding)))
        )
        return schedule.whole(stages).then(Delay(self.backend.transfers.delay)).then(Each(arrived))

    def _moving(self, clip: ClipInfo, schedule: Schedule) -> Stage[Frame, MovingFrame]:
        spec = self.model.spec
        upload = Numbering(clip).then(Upload(self.backend, spec.space))
        motion = find_motion(
            self.backend, schedule, spec.space, spec.flow or "quick", is_damaged=bool(self.options.repairs)
        )
        return schedule.step("conversion", upload).then(schedule.step("motion", motion))

    def _repaired(self, clip: ClipInfo, schedule: Schedule) -> Stage[Frame, HostFrame]:
        moving = schedule.analysis(self._moving(clip, schedule).then(to_host(self.backend)))
        return moving.then(schedule.repairs(schedule.step("repairs", Repairing(self.options.repairs))))

    def _analysis(self, clip: ClipInfo, schedule: Schedule) -> Stage[Frame, MeasuredFrame]:
        spec = self.model.spec
        if self.options.repairs:
            moving = self._repaired(clip, schedule).then(to_device(Upload(self.backend, spec.space)))
        else:
            moving = self._moving(clip, schedule)
        repeats = merge_repeats(self.backend, spec, maps_noise=clip.sigma is None and self.model.processing.has_map)
        noise_map = self._measuring(clip.sigma).then(Each(self._steering.with_samples))
        return moving.then(schedule.step("motion", repeats)).then(schedule.step("noise map", noise_map))

    def _measuring(self, sigma: float | None) -> Measuring:
        if sigma is not None:
            return GivenNoise(sigma, self.model.spec.space, self.backend)
        if isinstance(self._estimator, ProfileEstimator):
            return NoiseProfiles(self._estimator, self.model.spec.space, self.backend)
        return NoiseMaps(self._estimator, self.model.spec.space, self.backend)

    def _network(self, schedule: Schedule) -> Stage[MeasuredFrame, InferredFrame]:
        tiler = self._tiler
        calls = schedule.step(
            "network", LeadIn(tiler.model.processing.lead_in).then(Calls(tiler.model, self._steering))
        )
        if self.adapter:
            calls = Each(self._analysed).then(self.adapter).then(Each(lambda frame: frame.measured)).then(calls)
        # An adapter changes the weights between calls, and the results of float16 must be checked in order.
        in_order = self.adapter is not None or self.device.precision == "float16"
        return schedule.network(
            tiler.model,
            calls,
            partial(prepared, tiler=tiler),
            lambda: schedule.step("network", Network(tiler)),
            in_order=in_order,
        )

    def _without_denoising(self, clip: ClipInfo, schedule: Schedule) -> Stage[Frame, Denoised]:
        if not self.options.repairs:
            return Numbering(clip).then(Each(lambda source: _undenoised(source, source.run)))
        repaired = schedule.whole(self._repaired(clip, schedule))
        return repaired.then(Each(lambda frame: _undenoised(frame.source, frame.motion.scene)))

    @property
    def _steering(self) -> Steering:
        return Steering(self.options, self.model.spec.space, self.backend)

    @cached_property
    def _tiler(self) -> Tiler:
        return Tiler(self.backend.runnable(self.model), self.backend, self.options.tile, self.notify)

    @cached_property
    def _estimator(self) -> NoiseEstimator | ProfileEstimator:
        estimator = estimator_of(self.model)
        return estimator if isinstance(estimator, ProfileEstimator) else self.backend.runnable_estimator(estimator)

    def _analysed(self, frame: MeasuredFrame) -> AnalysedFrame:
        return AnalysedFrame(frame, self.model.spec.space)

    @property
    def device(self) -> Device:
        return self.backend.device

    @property
    def precision(self) -> str:
        return self.backend.precision_of(self.model)

    @cached_property
    def latency(self) -> int:
        """The most frames that can be waiting, whatever their size. The smallest are queued deepest."""
        with closing(self.open(_PLAIN_CLIP, 1)) as stream:
            return stream.latency

    @property
    def reach(self) -> int:
        """How many earlier frames the repairs of a frame can depend on."""
        return reach_of(self.options.repairs)

    def with_options(self, options: Options) -> FramePipeline:
        """One that shares the loaded model."""
        if options == self.options:
            return self
        other = copy.copy(self)
        other.options = options
        vars(other).pop("latency", None)
        return other

    def run(self, frames: Iterable[Frame], clip: ClipInfo = _PLAIN_CLIP) -> Generator[Denoised, None, None]:
        frames = iter(frames)
        if (first := next(frames, None)) is not None:
            with closing(self.open(clip, stored_form(first.picture).planes[0].size)) as stream:
                yield from stream.push(first)
                yield from stream.run(frames)

    def denoise_pictures(self, pictures: Iterable[Picture], *, sigma: float | None = None) -> Iterator[Picture]:
        return (result.picture() for result in self.run(frames_of(pictures), ClipInfo(sigma=sigma)))

    def analyse(self, frames: Iterable[Frame], clip: ClipInfo = _PLAIN_CLIP) -> Iterator[AnalysedFrame]:
        """The frames as the network would get them, with repeats merged."""
        schedule = Schedule(self.backend.working)
        return schedule.whole(self._analysis(clip, schedule)).then(Each(self._analysed)).run(frames)


def _undenoised(source: SourceFrame, scene: int) -> Denoised:
    return Denoised(source, source.after_repairs if source.repaired else source.frame.picture, scene)
