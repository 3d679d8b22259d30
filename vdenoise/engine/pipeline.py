"""The pipeline: frames are pushed in, and denoised frames come out in the same order, in bounded memory."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from vdenoise.engine.analysed import AnalysedFrame
from vdenoise.engine.backends.device import Device
from vdenoise.engine.backends.native_backend import NativeBackend
from vdenoise.engine.backends.torch_backend import Stages, TorchBackend
from vdenoise.engine.calls import Calls
from vdenoise.engine.entry import Entry, stored_form
from vdenoise.engine.finishing import Finishing
from vdenoise.engine.frames import Denoised, StreamFrame
from vdenoise.engine.inputs import ClipInfo
from vdenoise.engine.measuring import NoiseMaps, NoiseProfiles, ToldNoise
from vdenoise.engine.motion import MotionBeforeRepairs, follow_motion
from vdenoise.engine.network import Network
from vdenoise.engine.strength import Strength
from vdenoise.errors import Notify, ignore, require_choice
from vdenoise.media.frames import Frame, frames_of
from vdenoise.media.picture import Picture
from vdenoise.models.base import Denoiser
from vdenoise.noise.estimator import NoiseEstimator
from vdenoise.noise.profile import ProfileEstimator
from vdenoise.repair.stage import Repairs
from vdenoise.stages import Chain, Delay, Each, Stage, Within
from vdenoise.weights.checkpoint import estimator_of
from vdenoise.weights.detector import dust_detector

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


def backend_for(device: Device) -> type[TorchBackend]:
    """`VDENOISE_BACKEND=torch` gives a CPU the back end of the other devices."""
    name = os.environ.get("VDENOISE_BACKEND") or NativeBackend.name
    require_choice("VDENOISE_BACKEND", name, (NativeBackend.name, TorchBackend.name))
    return NativeBackend if name == NativeBackend.name and device.where.type == "cpu" else TorchBackend


class FramePipeline:
    """Runs any model on any number of clips, working from the model's declaration and processing alone."""

    def __init__(
        self,
        model: Denoiser,
        device: Device,
        *,
        strength: Strength | None = None,
        repairs: Repairs | None = None,
        tile: int | None = None,
        threads: int | None = None,
        notify: Notify = ignore,
    ) -> None:
        self.model = device.place(model).eval()
        self.strength, self.repairs = strength or Strength(), repairs or Repairs()
        self.backend = backend_for(device)(self.model, device, tile=tile, threads=threads, notify=notify)
        self.adapter: Adapter | None = None

    @property
    def device(self) -> Device:
        return self.backend.device

    @property
    def precision(self) -> str:
        return self.backend.precision

    def with_settings(self, strength: Strength, repairs: Repairs) -> FramePipeline:
        """One that shares the loaded model."""
        other = copy.copy(self)
        other.strength, other.repairs = strength, repairs
        vars(other).pop("latency", None)
        return other

    @cached_property
    def latency(self) -> int:
        """The most frames that can be waiting, whatever their size. The smallest are queued deepest."""
        with closing(self.open(_PLAIN_CLIP, 1)) as stream:
            return stream.latency

    def open(self, clip: ClipInfo, pixels: int) -> Stage[Frame, Denoised]:
        """The stream of one clip, whose frames have about so many pixels. It must be closed."""
        if self.strength.changes_nothing:
            return Chain(self._repairs(Entry(clip)), Each(_without_denoising))
        return Chain(self.backend.arranged(self.stages(clip), pixels), Delay(self.backend.link.delay), Each(_called))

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
        stages = self.stages(clip)
        analysis = Within(self.backend.working, Chain(stages.conversion, stages.motion, stages.noise_map))
        return Chain(*filter(None, [stages.repairs]), analysis, Each(self._analysed)).run(frames)

    def stages(self, clip: ClipInfo) -> Stages:
        entry, backend, spec = Entry(clip), self.backend, self.model.spec
        maps_noise = clip.sigma is None and self.model.processing.has_map
        loading = Each(partial(entry.loaded, backend=backend, space=spec.space, maps_noise=maps_noise))
        calls: Stage[Any, Any] = Calls(backend.network, self.strength)
        if self.adapter:
            calls = Chain(Each(self._analysed), self.adapter, Each(lambda frame: frame.stream), calls)
        return Stages(
            repairs=self._repairs(entry) if self.repairs else None,
            conversion=loading if self.repairs else Chain(Each(entry.entered), loading),
            motion=follow_motion(backend, spec.flow),
            noise_map=self._measuring(clip.sigma),
            calls=calls,
            network=partial(Network, backend),
            finishing=Finishing(backend, self.strength, clip.rounding),
            changes_model=self.adapter is not None,
        )

    def _repairs(self, entry: Entry) -> Stage[Frame, StreamFrame]:
        return Chain(Each(entry.entered), self.repairs.stage(MotionBeforeRepairs(), dust_detector))

    def _measuring(self, sigma: float | None) -> Stage[StreamFrame, StreamFrame]:
        space, link = self.model.spec.space, self.backend.link
        if sigma is not None:
            return ToldNoise(sigma, space, link)
        if isinstance(self._estimator, ProfileEstimator):
            return NoiseProfiles(self._estimator, space, link)
        return NoiseMaps(self._estimator, space, link)

    @cached_property
    def _estimator(self) -> NoiseEstimator | ProfileEstimator:
        estimator = estimator_of(self.model)
        return estimator if isinstance(estimator, ProfileEstimator) else self.device.place(estimator)

    def _analysed(self, frame: StreamFrame) -> AnalysedFrame:
        return AnalysedFrame(frame, self.model.spec.space)


def _called(delivery: Callable[[], Denoised]) -> Denoised:
    return delivery()


def _without_denoising(frame: StreamFrame) -> Denoised:
    return Denoised(frame.source, frame.repaired(), frame.number, frame.scene, frame.found, frame.repaired())
