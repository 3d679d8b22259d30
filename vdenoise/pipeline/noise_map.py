"""Give each frame its noise map, by the estimator that its model was trained with."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from torch import Tensor

from vdenoise.backends.torch_backend import TorchBackend
from vdenoise.backends.transfers import OnHost
from vdenoise.media.spaces import Space, has_mean_luma
from vdenoise.noise.estimator import NoiseEstimator
from vdenoise.noise.profile import NoiseProfile, ProfileEstimator
from vdenoise.noise.tracker import NoiseTracker
from vdenoise.pipeline.frames import DistinctFrame, MeasuredFrame, NoiseMap
from vdenoise.pipeline.inputs import MEASURE_EVERY
from vdenoise.stages import Stage
from vdenoise.tensors.packing import as_yuv420

_FRAMES_MEASURED = 5
Measuring = Stage[DistinctFrame, MeasuredFrame]


def _uniform(profile: NoiseProfile, backend: TorchBackend) -> NoiseMap:
    levels = profile.as_map()[None]
    return NoiseMap(backend.transfers.upload([[levels[0]]])[0][0], OnHost(levels))


class GivenNoise(Measuring):
    """White noise of a known `sigma`."""

    def __init__(self, sigma: float, space: Space, backend: TorchBackend) -> None:
        self.sigma, self.space, self.backend = sigma, space, backend

    def push(self, frame: DistinctFrame) -> Iterable[MeasuredFrame]:
        if frame.to_previous is None:
            mean_luma = has_mean_luma(frame.pixels.colour, self.space)
            profile = NoiseProfile.white(self.sigma * frame.source.transform.gain, mean_luma=mean_luma)
            self.noise = _uniform(profile, self.backend)
        return [MeasuredFrame(frame, self.noise)]


class NoiseMaps(Measuring):
    """Each frame is compared with the one before it, and the first of a scene with the second."""

    latency = 1

    def __init__(self, estimator: NoiseEstimator, space: Space, backend: TorchBackend) -> None:
        self.estimator, self.space, self.backend = estimator, space, backend
        self.first: DistinctFrame | None = None

    def push(self, frame: DistinctFrame) -> Iterator[MeasuredFrame]:
        if frame.to_previous is None:
            yield from self.flush()
            self.first = frame
            self.tracker = NoiseTracker(self.estimator, self.backend.ops)
        else:
            if first := self.first:
                self.first = None
                onward = -frame.to_previous if frame.from_previous is None else frame.from_previous
                yield self._measured(first, frame.pixels.packed, onward)
            yield self._measured(frame, self.previous, frame.to_previous)
        self.previous: Tensor = frame.pixels.packed

    def flush(self) -> list[MeasuredFrame]:
        first, self.first = self.first, None
        return [self._measured(first)] if first else []

    def _measured(
        self, frame: DistinctFrame, neighbour: Tensor | None = None, flow: Tensor | None = None
    ) -> MeasuredFrame:
        cells, columns = frame.detail
        if self.tracker.is_due(frame.source.number, cells.wait()):
            ops = self.backend.ops
            other = None if neighbour is None else as_yuv420(neighbour, self.space, ops)
            levels = self.tracker.update(as_yuv420(frame.pixels.packed, self.space, ops), columns.wait(), other, flow)
            self.noise = NoiseMap(levels, self.backend.transfers.download(levels))
        return MeasuredFrame(frame, self.noise)


class NoiseProfiles(Measuring):
    """One profile for each period of a scene, measured on the host from its first few frames."""

    latency = _FRAMES_MEASURED

    def __init__(self, estimator: ProfileEstimator, space: Space, backend: TorchBackend) -> None:
        self.estimator, self.space, self.backend = estimator, space, backend
        self.period = (-1, -1)
        self.head: list[DistinctFrame] = []
        self.noise: NoiseMap | None = None

    def push(self, frame: DistinctFrame) -> Iterator[MeasuredFrame]:
        if (period := (frame.scene, frame.source.number // MEASURE_EVERY)) != self.period:
            yield from self.flush()
            self.period, self.noise = period, None
        self.head.append(frame)
        if self.noise or len(self.head) == _FRAMES_MEASURED:
            yield from self.flush()

    def flush(self) -> Iterator[MeasuredFrame]:
        frames, self.head = self.head, []
        for frame in frames:
            self.noise = self.noise or _uniform(self._profile(frames), self.backend)
            yield MeasuredFrame(frame, self.noise)

    def _profile(self, frames: list[DistinctFrame]) -> NoiseProfile:
        pictures = [frame.pixels.packed[0].cpu().numpy() for frame in frames]
        flows = [frame.to_previous for frame in frames[1:] if frame.to_previous is not None]
        return self.estimator(pictures, [f[0].permute(1, 2, 0).contiguous().cpu().numpy() for f in flows], self.space)
