"""The engine: frames in, denoised frames out, in bounded memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from itertools import groupby, islice
from pathlib import Path
from typing import Any, Generic, Protocol

import numpy as np
import torch
from torch import Tensor

from vdenoise.engine.analysis import AnalysedFrame, Item, follow_motion
from vdenoise.engine.device import Device, Download, half_the_threads
from vdenoise.engine.finishing import finish
from vdenoise.engine.measuring import measure_noise
from vdenoise.engine.strength import Strength
from vdenoise.engine.threads import in_background
from vdenoise.engine.tiling import Tiler
from vdenoise.errors import Notify, ignore
from vdenoise.media.picture import Array, Picture
from vdenoise.media.spaces import pad_to
from vdenoise.models.base import Clip, Denoiser, State
from vdenoise.motion.flow import resize_flow
from vdenoise.noise.maps import block_side, is_uniform
from vdenoise.noise.profile import NoiseProfile

_MAX_MOTION = 64
_MAX_PREPARED_SAMPLES = 1_500_000
"""A 4:2:0 frame of 720p."""


class Adapter(Protocol):
    """Changes the model as the frames go by."""

    def follow(self, frames: Iterator[AnalysedFrame[Item]]) -> Iterator[AnalysedFrame[Item]]:
        """Pass the frames on, each once the model is ready for it."""

    def save(self, path: Path) -> None:
        """Write what has been learned. This is called from another thread."""

    def restore(self, path: Path) -> None: ...

    def conclude(self) -> int:
        """Tell the user what happened, and return the number of frames that the adapted model denoised."""


@dataclass(frozen=True)
class Denoised(Generic[Item]):
    """The result for one of the caller's frames."""

    item: Item
    picture: Picture
    number: int
    noise: Array | None = None
    """Its noise map, unless nothing was to be changed."""
    change: float = 0.0
    """The root-mean-square of what the network removed, as a share of the range that it saw."""
    maps: dict[str, Array] = field(default_factory=dict)
    """The model's by-products, each (h, w) on its own grid."""


@dataclass(frozen=True)
class _DeviceFrame:
    """A frame of the window, padded and on the device."""

    source: AnalysedFrame[Any]
    frame: Tensor
    noise: Tensor
    flows: list[Tensor]
    motion: float


@dataclass(frozen=True)
class _Call:
    """One call of the model."""

    clip: Clip
    span: range
    sources: list[AnalysedFrame[Any]]
    motion: int


_Pending = tuple[AnalysedFrame[Item], Download, dict[str, Download]]


class Engine:
    """Streams frames through any model, working from its declaration alone."""

    def __init__(
        self,
        model: Denoiser,
        device: Device,
        *,
        strength: Strength | None = None,
        tile: int | None = None,
        notify: Notify = ignore,
    ) -> None:
        self.model, self.device, self.strength = device.place(model).eval(), device, strength or Strength()
        self.tiler = Tiler(self.model, device, tile, notify)
        self.adapter: Adapter | None = None

    @property
    def precision(self) -> str:
        return "int8" if self.model.int8 else self.device.precision

    def denoise(
        self,
        items: Iterable[Item],
        read: Callable[[Item], Picture],
        *,
        sigma: float | None = None,
        first: int = 0,
        deep: bool = False,
    ) -> Generator[Denoised[Item], None, None]:
        """Denoise `items`, whose pictures `read` gives, in order. Analysis and inference each run in a thread.

        `sigma` (0..1) is white noise of a known level, in place of the measurement; a mosaic needs it.
        `first` is the number of the first frame in its video.
        `deep` is for samples of 12 bits or more, which may use only a small part of their range.
        """
        if self.strength.changes_nothing:
            yield from (Denoised(item, read(item), number) for number, item in enumerate(items, first))
            return
        space = self.model.spec.space
        analysed = in_background(self.analyse(items, read, sigma, first=first, deep=deep), low_priority=True)
        with closing(in_background(self.infer(analysed), max(2, self.model.spec.chunk))) as results:
            for frame, download, maps in results:
                _, height, width = frame.packed.shape
                after = download.wait()[0, :, :height, :width]
                planes = {name: plane.wait()[0, 0, :height, :width] for name, plane in maps.items()}
                levels = frame.noise / frame.value_range.gain
                change = float(np.sqrt(np.mean(np.square(after[:, ::4] - frame.packed[:, ::4]))))
                for number, item in enumerate(frame.items, frame.number):
                    picture = finish(read(item), frame, after, space, self.strength)
                    yield Denoised(item, picture, number, noise=levels, change=change, maps=planes)

    def denoise_pictures(self, pictures: Iterable[Picture], *, sigma: float | None = None) -> Iterator[Picture]:
        return (result.picture for result in self.denoise(pictures, lambda picture: picture, sigma=sigma))

    def analyse(
        self,
        items: Iterable[Item],
        read: Callable[[Item], Picture],
        sigma: float | None = None,
        *,
        first: int = 0,
        deep: bool = False,
    ) -> Iterator[AnalysedFrame[Item]]:
        """The frames as the network will get them."""
        spec = self.model.spec
        frames = follow_motion(
            items, read, spec.space, spec.flow, first=first, workers=self.device.flow_workers(), deep=deep
        )
        if sigma is None:
            yield from measure_noise(frames, spec.space, spec.noise)
            return
        for frame in frames:
            frame.noise = NoiseProfile.white(sigma * frame.value_range.gain, mean_luma=frame.mean_luma).as_map()
            yield frame

    def infer(
        self, frames: Generator[AnalysedFrame[Item], None, None], *, overlap: bool = True
    ) -> Iterator[_Pending[Item]]:
        """The network alone: each frame with its packed result and by-products, on their way from the device.

        Without `overlap` all of the work is done in the caller's thread, where it can be profiled.
        """
        followed = self.adapter.follow(frames) if self.adapter else frames
        state: State | None = None
        shares_cores = self.model.spec.light and self.model.int8
        # An adapter changes the model, so it may not run ahead of it.
        overlap = overlap and not self.adapter and self.device.where.type == "cpu"
        with closing(frames), half_the_threads(shares_cores), closing(self._calls(followed, overlap)) as calls:
            for call in calls:
                is_first = call.clip.start + call.span.start == 0
                with torch.no_grad():
                    result = self.tiler(call.clip, call.span, None if is_first else state, call.motion)
                state = result.state
                for index, source in enumerate(call.sources):
                    maps = {name: self.device.download(planes[index].float()) for name, planes in result.maps.items()}
                    yield source, self.device.download(result.frames[index].float()), maps

    def _calls(self, frames: Iterator[AnalysedFrame[Item]], overlap: bool) -> Generator[_Call, None, None]:
        """Each result waits for the last, so with `overlap` another thread does what need not wait, memory allowing."""
        scenes = groupby(frames, key=lambda frame: frame.scene)
        calls = (call for _, scene in scenes for call in self._scene_calls(map(self._upload, scene)))
        share = self.model.spec.prepares
        for call in calls:
            yield call
            if overlap and share != "nothing" and self._is_small(call):
                with half_the_threads(share == "half"):
                    yield from in_background(map(self._prepared, calls), 1, low_priority=share != "half")
                return

    def _scene_calls(self, frames: Iterator[_DeviceFrame]) -> Iterator[_Call]:
        spec = self.model.spec
        window: list[_DeviceFrame] = []
        start = done = 0
        while True:
            window += islice(frames, done + spec.chunk + spec.future - len(window))
            span = range(done, min(done + spec.chunk, len(window)))
            if not span:
                return
            motion = max(resident.motion for resident in window) * min(3, max(spec.past, spec.future))
            sources = [window[t].source for t in span]
            yield _Call(self._clip(window, span, start), span, sources, min(math.ceil(motion), _MAX_MOTION))
            spent = max(0, span.stop - spec.past)
            window, start, done = window[spent:], start + spent, span.stop - spent

    def _is_small(self, call: _Call) -> bool:
        return call.clip.frames[0].numel() <= _MAX_PREPARED_SAMPLES and self.tiler.takes_whole(call.clip)

    def _prepared(self, call: _Call) -> _Call:
        if self._is_small(call):
            with torch.no_grad(), self.device.autocast():
                call.clip.prepared.update(self.model.prepare(call.clip, call.span))
        return call

    @torch.no_grad()
    def _clip(self, window: list[_DeviceFrame], span: range, start: int) -> Clip:
        centre, noise = window[span.start], [resident.noise for resident in window]
        if self.model.tuned_noise is not None:
            levels = self.model.tuned_noise(centre.frame)
            noise = [levels * self.device.upload(self.strength.noise_gains(levels.shape[1]))] * len(window)
        elif self.model.spec.noise != "map":
            # These weights were trained with one profile for all the frames of a call.
            noise = [centre.noise] * len(window)
        flows = [resident.flows for resident in window[1:] if resident.flows]
        return Clip([r.frame for r in window], noise, [f[0] for f in flows], [f[1] for f in flows], start)

    def _upload(self, frame: AnalysedFrame[Any]) -> _DeviceFrame:
        multiple, levels = self.model.spec.multiple, frame.noise * self.strength.noise_gains(len(frame.noise))
        if not is_uniform(levels):
            block = block_side(self.model.spec.space)
            multiple = math.lcm(multiple, block)
            levels = pad_to(levels, multiple // block)
        flows = [
            resize_flow(f, frame.packed.shape[1:]) for f in (frame.to_previous, frame.from_previous) if f is not None
        ]
        motion = max((float(np.quantile(np.abs(flow[::8, ::8]), 0.995)) for flow in flows), default=0)
        planar = [
            np.ascontiguousarray(pad_to(flow.transpose(2, 0, 1), multiple)) for flow in flows if self.model.spec.flow
        ]
        packed = self.device.upload(pad_to(frame.packed, multiple))
        return _DeviceFrame(
            frame,
            packed,
            self.device.upload(levels),
            [self.device.upload(flow) for flow in planar],
            motion if planar else 0,
        )
