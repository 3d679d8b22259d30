"""Turn a stream of frames into calls of a model: windows of frames on its device, as its declaration asks."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from vdenoise.engine.analysis import AnalysedFrame
from vdenoise.engine.device import Device
from vdenoise.engine.strength import Strength
from vdenoise.media.spaces import pad_to
from vdenoise.models.base import Clip, Denoiser
from vdenoise.motion.flow import planar_flow, resize_flow
from vdenoise.noise.maps import block_side, is_uniform

_MAX_MOTION = 64
_MAX_FRAMES_OF_MOTION = 3


@dataclass(frozen=True)
class Call:
    """One call of the model."""

    clip: Clip
    span: range
    sources: list[AnalysedFrame[Any]]
    """The frames of `span`."""
    motion: int
    """How far, in positions, anything travels between the frames that one result depends on."""

    @property
    def starts_scene(self) -> bool:
        return self.clip.start + self.span.start == 0


@dataclass(frozen=True)
class _DeviceFrame:
    """A frame of the window, padded and on the device."""

    source: AnalysedFrame[Any]
    frame: Tensor
    noise: Tensor
    flows: list[Tensor]
    """To the previous frame and from it; or none."""
    motion: float


@dataclass(frozen=True)
class CallMaker:
    model: Denoiser
    device: Device
    strength: Strength

    def calls(self, frames: Iterable[AnalysedFrame[Any]]) -> Iterator[Call]:
        for _, scene in groupby(frames, key=lambda frame: frame.scene):
            yield from self._scene_calls(map(self._upload, scene))

    def _scene_calls(self, frames: Iterator[_DeviceFrame]) -> Iterator[Call]:
        spec = self.model.spec
        window: list[_DeviceFrame] = []
        start = done = 0
        while True:
            window += islice(frames, done + spec.chunk + spec.future - len(window))
            span = range(done, min(done + spec.chunk, len(window)))
            if not span:
                return
            motion = max(frame.motion for frame in window) * min(_MAX_FRAMES_OF_MOTION, max(spec.past, spec.future))
            sources = [window[t].source for t in span]
            yield Call(self._clip(window, span, start), span, sources, min(math.ceil(motion), _MAX_MOTION))
            spent = max(0, span.stop - spec.past)
            window, start, done = window[spent:], start + spent, span.stop - spent

    @torch.no_grad()
    def _clip(self, window: list[_DeviceFrame], span: range, start: int) -> Clip:
        centre, noise = window[span.start], [frame.noise for frame in window]
        if self.model.tuned_noise is not None:
            levels = self.model.tuned_noise(centre.frame)
            noise = [levels * self.device.upload(self.strength.noise_gains(levels.shape[1]))] * len(window)
        elif self.model.spec.noise != "map":
            # These weights were trained with one profile for all the frames of a call.
            noise = [centre.noise] * len(window)
        flows = [frame.flows for frame in window[1:] if frame.flows]
        return Clip(
            frames=[frame.frame for frame in window],
            noise=noise,
            to_previous=[pair[0] for pair in flows],
            to_next=[pair[1] for pair in flows],
            start=start,
        )

    def _upload(self, frame: AnalysedFrame[Any]) -> _DeviceFrame:
        spec, upload = self.model.spec, self.device.upload
        multiple, levels = spec.multiple, frame.noise * self.strength.noise_gains(len(frame.noise))
        if not is_uniform(levels):
            multiple = math.lcm(multiple, block_side(spec.space))
            levels = pad_to(levels, multiple // block_side(spec.space))
        known = [flow for flow in (frame.to_previous, frame.from_previous) if flow is not None and spec.flow]
        flows = [resize_flow(flow, frame.packed.shape[1:]) for flow in known]
        return _DeviceFrame(
            source=frame,
            frame=upload(pad_to(frame.packed, multiple)),
            noise=upload(levels),
            flows=[upload(pad_to(planar_flow(flow), multiple)) for flow in flows],
            motion=max((float(np.quantile(np.abs(flow[::8, ::8]), 0.995)) for flow in flows), default=0),
        )
