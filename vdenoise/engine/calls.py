"""Turn a stream of frames into calls of a model: windows of padded frames, as its declaration asks."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from torch import Tensor

from vdenoise.engine.frames import StreamFrame
from vdenoise.engine.strength import Strength
from vdenoise.models.base import Clip, Denoiser
from vdenoise.motion.warp import scale_flow
from vdenoise.noise.maps import block_side
from vdenoise.stages import Stage
from vdenoise.tensors.filters import pad_to

_MAX_MOTION = 64
_MAX_FRAMES_OF_MOTION = 3


@dataclass(frozen=True)
class Call:
    """One call of the model."""

    clip: Clip
    span: range
    window: list[StreamFrame]
    """The frames of `clip`."""
    reach: int
    """How many frames on either side one result depends on."""

    lead_in: int
    """How many frames at the start of the scene only mirror those after them, and give no result."""

    @property
    def starts_scene(self) -> bool:
        return self.clip.start + self.span.start == 0

    def motion(self) -> int:
        """How far, in positions, anything travels between the frames that one result depends on."""
        frames = self.window if self.clip.to_previous else []
        speeds = [float(np.quantile(np.abs(frame.flow_sample()), 0.995)) for frame in frames if frame.flow_sample]
        scale = self.window[0].packed.shape[3] / self.window[0].guide.shape[3]
        return min(math.ceil(max(speeds, default=0) * scale * min(self.reach, _MAX_FRAMES_OF_MOTION)), _MAX_MOTION)


@dataclass(frozen=True)
class _Padded:
    source: StreamFrame
    frame: Tensor
    noise: Tensor
    flows: list[Tensor]
    """To the previous frame and from it; or none."""


class Calls(Stage[StreamFrame, Call]):
    def __init__(self, model: Denoiser, strength: Strength) -> None:
        self.model, self.spec, self.strength = model, model.spec, strength
        self.latency, self.gathers = model.spec.chunk - 1 + model.spec.future, Fraction(model.spec.chunk)
        self.window, self.start, self.done = list[_Padded](), 0, 0
        self.latency = max(self.latency, model.processing.lead_in + model.spec.chunk - 1)
        self.lead_in: int | None = None

    def push(self, frame: StreamFrame) -> Iterator[Call]:
        if frame.to_previous is None:
            yield from self.flush()
        self.window.append(self._padded(frame))
        if self.lead_in is None and len(self.window) > self.model.processing.lead_in:
            self._mirror_start()
        while self.lead_in is not None and len(self.window) - self.done > self.spec.chunk - 1 + self.spec.future:
            yield self._next()

    def flush(self) -> Iterator[Call]:
        if self.lead_in is None and self.window:
            self._mirror_start()
        while self.done < len(self.window):
            yield self._next()
        self.window, self.start, self.done, self.lead_in = [], 0, 0, None

    def _mirror_start(self) -> None:
        """Put the scene's first frames before it in reverse, so that the network has a state when it begins."""
        window = self.window
        flows = [frame.flows[::-1] for frame in window[1:]] + [[]]
        mirrored = [replace(frame, flows=flow) for frame, flow in zip(window, flows, strict=True)]
        self.window, self.lead_in = mirrored[::-1] + window[1:], len(window) - 1

    def _next(self) -> Call:
        spec, window = self.spec, self.window
        span = range(self.done, min(self.done + spec.chunk, len(window)))
        centre, noise = window[span.start], [frame.noise for frame in window]
        if self.model.tuned_noise is not None:
            noise = [self.strength.told(self.model.tuned_noise(centre.frame))] * len(window)
        elif not self.model.processing.has_map:
            # These weights were trained with one profile for all the frames of a call.
            noise = [centre.noise] * len(window)
        flows = [frame.flows for frame in window[1:] if frame.flows]
        clip = Clip([frame.frame for frame in window], noise, [f[0] for f in flows], [f[1] for f in flows], self.start)
        spent = max(0, span.stop - spec.past)
        self.window, self.start, self.done = window[spent:], self.start + spent, span.stop - spent
        return Call(clip, span, [frame.source for frame in window], max(spec.past, spec.future), self.lead_in or 0)

    def _padded(self, frame: StreamFrame) -> _Padded:
        multiple, levels, block = (
            self.spec.multiple,
            self.strength.told(frame.noise.levels),
            block_side(self.spec.space),
        )
        if levels.shape[2:] != (1, 1):
            multiple = math.lcm(multiple, block)
            levels = pad_to(levels, multiple // block)
        known = [flow for flow in (frame.to_previous, frame.from_previous) if flow is not None and self.spec.flow]
        flows = [pad_to(scale_flow(flow, frame.packed.shape[2:]), multiple) for flow in known]
        return _Padded(frame, pad_to(frame.packed, multiple), levels, flows)
