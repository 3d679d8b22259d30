"""Give each frame of a stream its noise map, by the estimator that its model was trained with."""

from __future__ import annotations

from collections.abc import Iterable

from torch import Tensor

from vdenoise.engine.analysed import AnalysedFrame
from vdenoise.engine.backends.link import Link
from vdenoise.engine.frames import NoiseMap, StreamFrame
from vdenoise.engine.inputs import MEASURE_EVERY
from vdenoise.media.spaces import Space, has_mean_luma
from vdenoise.noise.estimator import NoiseEstimator
from vdenoise.noise.profile import NoiseProfile, ProfileEstimator
from vdenoise.noise.tracker import NoiseTracker
from vdenoise.stages import Stage
from vdenoise.tensors.packing import as_yuv420

_FRAMES_MEASURED = 5


def _uniform(profile: NoiseProfile, link: Link) -> NoiseMap:
    levels = profile.as_map()[None]
    return NoiseMap(link.upload([[levels[0]]])[0][0], lambda: levels)


class ToldNoise(Stage[StreamFrame, StreamFrame]):
    """White noise of a known `sigma`."""

    def __init__(self, sigma: float, space: Space, link: Link) -> None:
        self.sigma, self.space, self.link = sigma, space, link

    def push(self, frame: StreamFrame) -> Iterable[StreamFrame]:
        if frame.to_previous is None:
            mean_luma = has_mean_luma(frame.colour, self.space)
            self.noise = _uniform(NoiseProfile.white(self.sigma * frame.transform.gain, mean_luma=mean_luma), self.link)
        frame.noise = self.noise
        return [frame]


class NoiseMaps(Stage[StreamFrame, StreamFrame]):
    """Each frame is compared with the one before it, and the first of a scene with the second."""

    latency = 1

    def __init__(self, estimator: NoiseEstimator, space: Space, link: Link) -> None:
        self.estimator, self.space, self.link = estimator, space, link
        self.first: StreamFrame | None = None

    def push(self, frame: StreamFrame) -> Iterable[StreamFrame]:
        if frame.to_previous is None:
            done = self.flush()
            self.first, self.previous, self.tracker = frame, frame.packed, NoiseTracker(self.estimator)
            return done
        done = []
        if first := self.first:
            onward = -frame.to_previous if frame.from_previous is None else frame.from_previous
            done, self.first = [self._measured(first, frame.packed, onward)], None
        done.append(self._measured(frame, self.previous, frame.to_previous))
        self.previous = frame.packed
        return done

    def flush(self) -> list[StreamFrame]:
        first, self.first = self.first, None
        return [self._measured(first)] if first else []

    def _measured(self, frame: StreamFrame, neighbour: Tensor | None = None, flow: Tensor | None = None) -> StreamFrame:
        cells, columns = frame.detail
        if self.tracker.is_due(frame.number, cells()):
            other = None if neighbour is None else as_yuv420(neighbour, self.space)
            levels = self.tracker.update(as_yuv420(frame.packed, self.space), columns(), other, flow)
            self.noise = NoiseMap(levels, self.link.fetch(levels))
        frame.noise = self.noise
        return frame


class NoiseProfiles(Stage[StreamFrame, StreamFrame]):
    """One profile for each period of a scene, measured on the CPU from its first few frames."""

    latency = _FRAMES_MEASURED

    def __init__(self, estimator: ProfileEstimator, space: Space, link: Link) -> None:
        self.estimator, self.space, self.link = estimator, space, link
        self.period, self.head = (-1, -1), list[StreamFrame]()
        self.noise: NoiseMap | None = None

    def push(self, frame: StreamFrame) -> Iterable[StreamFrame]:
        done = []
        if (period := (frame.scene, frame.number // MEASURE_EVERY)) != self.period:
            done, self.period, self.noise = self.flush(), period, None
        self.head.append(frame)
        return done + self.flush() if self.noise or len(self.head) == _FRAMES_MEASURED else done

    def flush(self) -> list[StreamFrame]:
        frames, self.head = self.head, []
        for frame in frames:
            frame.noise = self.noise = self.noise or _uniform(self._profile(frames), self.link)
        return frames

    def _profile(self, frames: list[StreamFrame]) -> NoiseProfile:
        run = [AnalysedFrame(frame, self.space) for frame in frames]
        return self.estimator([frame.packed for frame in run], [frame.to_previous for frame in run[1:]], self.space)
