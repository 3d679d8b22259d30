"""Turn a stream of frames into calls of a model: windows of padded frames, as its declaration asks."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from torch import Tensor

from vdenoise.models.base import Clip, Denoiser
from vdenoise.nn.conditioning import Conditioning
from vdenoise.noise.maps import block_side
from vdenoise.pipeline.frames import AlignedFrame, MeasuredFrame
from vdenoise.pipeline.steering import Steering
from vdenoise.stages import Stage
from vdenoise.tensors.filters import pad_to
from vdenoise.tensors.warp import scale_flow

_MAX_MOTION = 64
"""In positions."""
_MAX_FRAMES_OF_MOTION = 3


@dataclass(frozen=True)
class Call:
    """One call of the model."""

    clip: Clip
    span: range
    window: list[AlignedFrame]
    """The frames of `clip`."""
    reach: int
    """How many frames on either side one result depends on."""

    @property
    def starts_scene(self) -> bool:
        return self.clip.start + self.span.start == 0

    def motion(self) -> int:
        """How far, in positions, anything travels between the frames that one result depends on."""
        speeds = [np.quantile(flow[..., ::8, ::8].abs().cpu().numpy(), 0.995) for flow in self.clip.to_previous]
        return min(math.ceil(max(speeds, default=0) * min(self.reach, _MAX_FRAMES_OF_MOTION)), _MAX_MOTION)


@dataclass(frozen=True)
class _Padded:
    aligned: AlignedFrame
    frame: Tensor
    noise: Tensor
    flows: list[Tensor]
    """To the previous frame and from it; or none."""


class Calls(Stage[MeasuredFrame, Call]):
    def __init__(self, model: Denoiser, steering: Steering) -> None:
        self.model, self.spec, self.steering = model, model.spec, steering
        self.latency = model.spec.chunk - 1 + model.spec.future
        self.gathers = Fraction(model.spec.chunk)
        self.conditionings: dict[int, Conditioning] = {}
        self._begin_scene()

    def _begin_scene(self) -> None:
        self.window: list[_Padded] = []
        self.start = 0
        """The number in its scene of the window's first frame."""
        self.done = 0
        """How many of the window's frames have been called for."""

    def push(self, measured: MeasuredFrame) -> Iterator[Call]:
        if measured.frame.to_previous is None:
            yield from self.flush()
        self.window.append(self._padded(measured))
        while len(self.window) - self.done >= self.spec.chunk + self.spec.future:
            yield self._next()

    def flush(self) -> Iterator[Call]:
        while self.done < len(self.window):
            yield self._next()
        self._begin_scene()

    def _next(self) -> Call:
        spec = self.spec
        span = range(self.done, min(self.done + spec.chunk, len(self.window)))
        window = self.window[: span.stop + spec.future]
        centre, noise = window[span.start], [frame.noise for frame in window]
        if self.model.tuned_noise is not None:
            levels = self.steering.raised(self.model.tuned_noise(centre.frame), centre.aligned)
            noise = [self.steering.given(levels, centre.aligned)] * len(window)
        elif not self.model.processing.has_map:
            # These weights were trained with one profile for all the frames of a call.
            noise = [centre.noise] * len(window)
        for stale in set(self.conditionings) - set(map(id, noise)):
            del self.conditionings[stale]
        flows = [frame.flows for frame in window[1:] if frame.flows]
        clip = Clip(
            frames=[frame.frame for frame in window],
            noise=noise,
            to_previous=[pair[0] for pair in flows],
            to_next=[pair[1] for pair in flows],
            start=self.start,
            ops=self.steering.backend.ops,
            conditionings=self.conditionings,
        )
        spent = max(0, span.stop - spec.past)
        self.window, self.start, self.done = self.window[spent:], self.start + spent, span.stop - spent
        return Call(clip, span, [frame.aligned for frame in window], max(spec.past, spec.future))

    def _padded(self, measured: MeasuredFrame) -> _Padded:
        frame, multiple = measured.frame, self.spec.multiple
        levels = self.steering.given(measured.noise.levels, frame)
        if levels.shape[2:] != (1, 1):
            block = block_side(self.spec.space)
            multiple = math.lcm(multiple, block)
            levels = pad_to(levels, multiple // block)
        height, width = size = frame.pixels.packed.shape[2:]
        known = [flow for flow in (frame.to_previous, frame.from_previous) if flow is not None and self.spec.flow]
        flows = [pad_to(scale_flow(flow, size), multiple) for flow in known]
        padded = pad_to(frame.pixels.packed, multiple)
        # Later steps get a view of the padded frame, so that it is in memory once.
        pixels = replace(frame.pixels, packed=padded[..., :height, :width])
        starts_scene = frame.to_previous is None
        aligned = AlignedFrame(frame.shown, pixels, frame.scene, starts_scene, measured.noise, measured.is_lead_in)
        return _Padded(aligned, padded, levels, flows)
