"""NCFL with a flow network: align the last frame's features, purify them by compression, and fuse them."""

from __future__ import annotations

from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from vdenoise.models.base import Clip, Denoiser, Loss, Result, State, TrainBatch
from vdenoise.models.flow.pairs import Flows, estimate, flow_error
from vdenoise.models.flow.spynet import MotionRefiner, SpyNet
from vdenoise.models.ncfl.blocks import Compression, FeatureAttention
from vdenoise.models.ncfl.config import NcflConfig
from vdenoise.nn.fused import without_float16
from vdenoise.nn.layers import channels_last
from vdenoise.tensors.warp import warp

_RATE_WEIGHT = 1 / 2048
FIRST_STAGE = 0.5


def paper_error(frames: list[Tensor], targets: list[Tensor], bits: Tensor | float) -> Tensor:
    return (torch.cat(frames) - torch.cat(targets)).square().mean() + _RATE_WEIGHT * bits


@dataclass(frozen=True)
class NcflState(State):
    result: Tensor
    features: Tensor


@dataclass
class Trace:
    """What the losses need from a pass."""

    flows: Flows = field(default_factory=dict)
    bits: list[Tensor] = field(default_factory=list)


class Propagation(nn.Module):
    """One direction of time. Called with a frame, its noise, the last state, the flow into that frame, and a trace."""

    attention: FeatureAttention
    compression: Compression

    def __init__(self, config: NcflConfig) -> None:
        super().__init__()
        self.config = config

    def refined_features(self, guide: Tensor, state: NcflState | None, flow: Tensor | None, trace: Trace) -> Tensor:
        """The last frame's features: aligned, weighed against `guide`, and compressed. Zeros for a first frame."""
        if state is None or flow is None or not self.config.has("carried-features"):
            return guide.new_zeros(len(guide), self.config.features, *guide.shape[2:])
        features = warp(state.features, flow)
        if self.config.has("attention"):
            # The attention's logits grow without bound where it saturates.
            with without_float16(guide):
                features = self.attention(channels_last(guide.float()), channels_last(features))
        if not self.config.has("compression"):
            return features
        compressed: tuple[Tensor, Tensor] = self.compression(features)
        refined, bits = compressed
        trace.bits.append(bits)
        return refined


class Ncfl(Denoiser):
    name = "ncfl"
    config: NcflConfig
    spynet: SpyNet
    refiner: MotionRefiner
    onward: Propagation
    backward: Propagation
    fusion: nn.Conv2d

    def correction_scale(self, noise: Tensor) -> Tensor | float:
        """The unit of what the fusion of the two directions adds."""
        return 1.0

    def forward(self, clip: Clip, span: range, state: NcflState | None = None, trace: Trace | None = None) -> Result:
        trace = trace or Trace()

        def step(direction: Propagation, t: int, other: int, state: NcflState | None) -> NcflState:
            flow = None
            if state:
                estimated = estimate(self.spynet, clip, [(t, other)], self.spec)[t, other]
                flow = trace.flows[t, other] = (
                    self.refiner(estimated) if self.config.has("motion-refiner") else estimated
                )
            carried: NcflState = direction(clip.frames[t], clip.noise_at(t), state, flow, trace)
            return carried

        later: dict[int, NcflState] = {}
        if self.config.bidirectional:
            for t in reversed(range(span.start, len(clip))):
                later[t] = step(self.backward, t, t + 1, later.get(t + 1))
        frames = []
        for t in span:
            state = step(self.onward, t, t - 1, state)
            frames.append(self._fuse(state, later.pop(t), clip.noise_at(t)) if later else state.result)
        return Result(frames, state)

    def _fuse(self, onward: NcflState, backward: NcflState, noise: Tensor) -> Tensor:
        correction: Tensor = self.fusion(channels_last(onward.features, backward.features))
        return (onward.result + backward.result) / 2 + correction.float() * self.correction_scale(noise)

    def loss(self, batch: TrainBatch) -> Loss:
        """The rate term is on in the first stage only."""
        trace = Trace()
        result = self(batch.clip, batch.span, batch.state, trace)
        bits = torch.stack(trace.bits).mean() if trace.bits and batch.progress < FIRST_STAGE else 0.0
        if batch.objective == "paper":
            error = paper_error(result.frames, batch.targets, bits)
        else:
            error = batch.error(result.frames) + _RATE_WEIGHT * bits
        return Loss(error + flow_error(trace.flows, batch), result.state)
