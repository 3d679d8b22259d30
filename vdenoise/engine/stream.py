"""The engine: frames in, denoised frames out, in bounded memory."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Generic, Protocol

import numpy as np
import torch

from vdenoise.engine.analysis import AnalysedFrame, Item, follow_motion
from vdenoise.engine.calls import Call, CallMaker
from vdenoise.engine.device import Device, Download, fewer_threads
from vdenoise.engine.finishing import finish
from vdenoise.engine.measuring import measure_noise
from vdenoise.engine.overflow import run_calls
from vdenoise.engine.pairs import run_in_pairs
from vdenoise.engine.repairing import repair
from vdenoise.engine.steady import SteadyDetail
from vdenoise.engine.strength import Strength
from vdenoise.engine.threads import in_background
from vdenoise.engine.tiling import Tiler
from vdenoise.errors import Notify, VdenoiseError, ignore
from vdenoise.media.picture import Array, Picture
from vdenoise.models.base import Denoiser
from vdenoise.noise.profile import NoiseProfile
from vdenoise.repair.stage import Repairs

_MAX_PREPARED_SAMPLES = 1_500_000
"""A 4:2:0 frame of 720p."""
_MAX_QUEUED_SAMPLES = 6_500_000
"""Eight frames of 540p, or two of 1080p."""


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


_Pending = tuple[AnalysedFrame[Item], Download, dict[str, Download]]


class Engine:
    """Streams frames through any model, working from its declaration alone."""

    def __init__(
        self,
        model: Denoiser,
        device: Device,
        *,
        strength: Strength | None = None,
        repairs: Repairs | None = None,
        tile: int | None = None,
        notify: Notify = ignore,
    ) -> None:
        self.model, self.strength = device.place(model).eval(), strength or Strength()
        self.repairs = repairs or Repairs()
        self.tiler = Tiler(self.model, device, tile, notify)
        self.adapter: Adapter | None = None

    @property
    def device(self) -> Device:
        return self.tiler.device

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
        series_of: Callable[[Item], int] | None = None,
    ) -> Generator[Denoised[Item], None, None]:
        """Denoise `items`, whose pictures `read` gives, in order. Analysis and inference each run in a thread.

        `sigma` (0..1) is white noise of a known level, in place of the measurement; a mosaic needs it.
        `first` is the number of the first frame in its video.
        `deep` is for samples of 12 bits or more, which may use only a small part of their range.
        `series_of` tells apart items that follow one another but are unrelated.
        """
        if not self.repairs:
            yield from self._denoise(items, read, sigma=sigma, first=first, deep=deep, series_of=series_of)
            return
        repaired = repair(items, read, self.repairs, first=first, deep=deep, series_of=series_of)
        series = (lambda frame: series_of(frame.item)) if series_of else None
        with (
            closing(in_background(repaired, low_priority=True)) as frames,
            closing(
                self._denoise(frames, lambda frame: frame.read(), sigma=sigma, first=first, deep=deep, series_of=series)
            ) as results,
        ):
            yield from (Denoised(**vars(result) | {"item": result.item.item}) for result in results)

    def _denoise(
        self,
        items: Iterable[Item],
        read: Callable[[Item], Picture],
        *,
        sigma: float | None,
        first: int,
        deep: bool,
        series_of: Callable[[Item], int] | None,
    ) -> Generator[Denoised[Item], None, None]:
        if self.strength.changes_nothing:
            yield from (Denoised(item, read(item), number) for number, item in enumerate(items, first))
            return
        space = self.model.spec.space
        analysed = self.analyse(items, read, sigma, first=first, deep=deep, series_of=series_of)
        results = self.infer(in_background(analysed, self._queue_depth, low_priority=True))
        if self.device.is_thread_safe:
            results = in_background(results, lambda pending: self._queue_depth(pending[0]))
        # Weights from before the noise map keep the results that they had.
        has_map = space == "yuv420" and self.model.spec.noise == "map"
        steady = SteadyDetail() if has_map else None
        holds_brightness = has_map and not self.model.relights
        with closing(results):
            for frame, download, maps in results:
                _, height, width = frame.packed.shape
                after = download.wait()[0, :, :height, :width]
                if not np.isfinite(after).all():
                    raise VdenoiseError(
                        f"{self.model.name} gave values that are not finite for frame {frame.number}, on {self.device} "
                        f"in {self.precision}.\nTry --precision float32 or --device cpu, and run `vdenoise doctor`."
                    )
                if steady:
                    after = steady.restored(frame, after)
                planes = {name: plane.wait()[0, 0, :height, :width] for name, plane in maps.items()}
                levels = frame.noise / frame.value_range.gain
                change = float(np.sqrt(np.mean(np.square(after[:, ::4] - frame.packed[:, ::4]))))
                for number, item in enumerate(frame.items, frame.number):
                    picture = finish(read(item), frame, after, space, self.strength, holds_brightness=holds_brightness)
                    yield Denoised(item, picture, number, noise=levels, change=change, maps=planes)

    def _queue_depth(self, frame: AnalysedFrame[Item]) -> int:
        """A whole call's frames, so that no stage waits for the network, as far as memory allows."""
        return max(1, min(_MAX_QUEUED_SAMPLES // frame.packed.size, max(2, self.model.spec.chunk)))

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
        series_of: Callable[[Item], int] | None = None,
    ) -> Iterator[AnalysedFrame[Item]]:
        """The frames as the network will get them."""
        spec = self.model.spec
        frames = follow_motion(
            items,
            read,
            spec.space,
            spec.flow,
            first=first,
            workers=self.device.flow_workers(),
            deep=deep,
            series_of=series_of,
        )
        if sigma is None:
            yield from measure_noise(frames, spec.space, spec.noise)
            return
        for frame in frames:
            frame.noise = NoiseProfile.white(sigma * frame.value_range.gain, mean_luma=frame.mean_luma).as_map()
            yield frame

    def infer(
        self, frames: Generator[AnalysedFrame[Item], None, None], *, overlap: bool = True
    ) -> Generator[_Pending[Item], None, None]:
        """The network alone: each frame with its packed result and by-products, on their way from the device.

        Without `overlap` all of the work is done in the caller's thread, where it can be profiled.
        """
        followed = self.adapter.follow(frames) if self.adapter else frames
        # An adapter changes the model, so it may not run ahead of it.
        overlap = overlap and not self.adapter and self.device.where.type == "cpu"
        with closing(frames), fewer_threads(self._torch_share()), closing(self._calls(followed, overlap)) as calls:
            run = run_in_pairs if overlap and self._suits_pairs() else run_calls
            for call, result in run(self.tiler, calls):
                for index, source in enumerate(call.sources):
                    maps = {name: self.device.download(planes[index].float()) for name, planes in result.maps.items()}
                    yield source, self.device.download(result.frames[index].float()), maps

    def _suits_pairs(self) -> bool:
        """float16 is left out, as its results must be checked in order."""
        return self.model.spec.stateless and torch.get_num_threads() > 1 and self.device.precision != "float16"

    def _torch_share(self) -> float:
        if self.model.runs_natively:
            return 0
        return 0.5 if self.model.spec.light and self.model.int8 else 1

    def _calls(self, frames: Iterator[AnalysedFrame[Item]], overlap: bool) -> Generator[Call, None, None]:
        """Each result waits for the last, so with `overlap` another thread does what need not wait, memory allowing."""
        calls, share = CallMaker(self.model, self.device, self.strength).calls(frames), self.model.spec.prepares
        is_worth_a_thread = share == "half" or (share == "a little" and not self.model.runs_natively)
        for call in calls:
            yield call
            if overlap and is_worth_a_thread and self._is_small(call):
                with fewer_threads(0.5 if share == "half" else 1):
                    yield from in_background(map(self._prepared, calls), 1, low_priority=share != "half")
                return

    def _is_small(self, call: Call) -> bool:
        return call.clip.frames[0].numel() <= _MAX_PREPARED_SAMPLES and self.tiler.takes_whole(call.clip)

    def _prepared(self, call: Call) -> Call:
        if self._is_small(call):
            with torch.no_grad(), self.device.autocast():
                call.clip.prepared.update(self.model.prepare(call.clip, call.span))
        return call
