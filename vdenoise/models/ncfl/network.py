"""NCFL: align the last frame's features, purify them by compression, and fuse them with this frame."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import ClassVar

import torch
from torch import Tensor, nn

from vdenoise.models.base import Clip, Denoiser, Lesson, Result, Spec, State, balanced_error
from vdenoise.models.flow.pairs import Flows, estimate, flow_error
from vdenoise.models.flow.spynet import MotionRefiner, SpyNet
from vdenoise.models.layers import channels_last, conv, planar, small, spread
from vdenoise.models.ncfl.blocks import Compression, FeatureAttention, restorer
from vdenoise.models.whitening import DESCRIPTION, Whitened, describe, noise_scale
from vdenoise.motion.warp import warp, warp_frame

_RATE_WEIGHT = 1 / 2048
_FIRST_STAGE = 0.5


@dataclass(frozen=True)
class NcflConfig:
    compact: bool = False
    """Work on whitened 4:2:0, start from DIS flow, and also see the aligned previous result."""
    features: int = 32
    widths: tuple[int, ...] = (32, 64, 128, 256, 512)
    attention: tuple[int, ...] = (16, 32, 64)
    code_width: int = 64
    restorers: int = 1
    """1 is the U-Net, 2 the W-Net."""
    bidirectional: bool = False
    weather: bool = False
    """Whiten by a fixed scale, since rain and haze are not measured as noise is."""


_COMPACT = NcflConfig(compact=True, features=8, widths=(32, 48, 64), attention=(16, 16), code_width=16)


@dataclass
class Trace:
    """What the losses need from a pass."""

    flows: Flows = field(default_factory=dict)
    bits: list[Tensor] = field(default_factory=list)


class Propagation(nn.Module):
    """One direction of time."""

    def __init__(self, config: NcflConfig) -> None:
        super().__init__()
        self.config = config
        inputs, outputs = (16 + DESCRIPTION, 7) if config.compact else (3, 3)
        self.attention = FeatureAttention(
            8 if config.compact else 3, config.features, config.attention, 0 if config.compact else 4
        )
        self.compression = Compression(config.features, config.code_width)
        self.restorer = restorer(inputs + config.features, config.widths, config.restorers, local=config.compact)
        self.image = small(conv(config.widths[0], outputs))
        self.carry = conv(config.widths[0], config.features, 1)

    def forward(self, frame: Tensor, noise: Tensor, state: State, flow: Tensor | None, trace: Trace) -> State:
        """The result and the features of `frame`, from those of the frame that `flow` points into."""
        seen, view = None, frame
        if self.config.compact:
            scale = torch.full_like(noise[:, :1], 0.1) if self.config.weather else noise_scale(noise, "yuv420")
            seen = Whitened(frame, [] if flow is None else [warp_frame(state["result"], flow, "yuv420")], scale)
            own, *previous = seen.views()
            told = spread(describe(noise), frame) * (not self.config.weather)
            view = torch.cat([own, *(previous or [torch.zeros_like(own)]), seen.means[:, 1:] * 4, told], dim=1)
        if flow is None:
            refined = frame.new_zeros(len(frame), self.config.features, *frame.shape[2:])
        else:
            shown = view[:, 6:14] if seen else view
            refined, bits = self.compression(
                self.attention(channels_last(shown), channels_last(warp(state["features"], flow)))
            )
            trace.bits.append(bits)
        fused = self.restorer(channels_last(view, refined))
        out = planar(self.image(fused))
        return {"result": seen.answer(out) if seen else frame + out, "features": torch.tanh(self.carry(fused).float())}


class Ncfl(Denoiser):
    name = "ncfl"
    summary = "recurrent features purified by neural compression; also rain and haze (Huang et al. 2022)"
    configs: ClassVar = {
        "compact": _COMPACT,
        "compact-weather": replace(_COMPACT, weather=True),
        "paper": NcflConfig(),
        "paper-large": NcflConfig(restorers=2),
        "paper-bidirectional": NcflConfig(bidirectional=True),
    }
    config: NcflConfig

    def __init__(self, config: NcflConfig) -> None:
        super().__init__(config)
        self.spec = Spec(
            "yuv420" if config.compact else "rgb",
            past=1,
            future=4 * config.bidirectional,
            multiple=max(4, 2 ** (len(config.widths) - 1)),
            margin=32 if config.compact else 96,
            floats_per_position=200 + 8 * config.widths[0] + 16 * config.features * config.bidirectional,
            recurrent=True,
            chunk=8 if config.bidirectional else 1,
            flow="quick" if config.compact else None,
        )
        self.spynet, self.refiner = SpyNet(config.compact), MotionRefiner(8 if config.compact else 64)
        self.onward = Propagation(config)
        if config.bidirectional:
            self.backward = Propagation(config)
            self.fusion = small(conv(2 * config.features, 6 if config.compact else 3))

    def forward(self, clip: Clip, span: range, state: State, trace: Trace | None = None) -> Result:
        trace = trace or Trace()

        def step(direction: Propagation, t: int, other: int, state: State) -> State:
            flow = None
            if state:
                flow = trace.flows[t, other] = self.refiner(
                    estimate(self.spynet, clip, [(t, other)], self.spec)[t, other]
                )
            carried: State = direction(clip.frames[t], clip.noise, state, flow, trace)
            return carried

        later: dict[int, State] = {}
        for t in reversed(range(span.start, len(clip))) if self.config.bidirectional else ():
            later[t] = step(self.backward, t, t + 1, later.get(t + 1, {}))
        frames = []
        for t in span:
            state = step(self.onward, t, t - 1, state)
            frames.append(self._fuse(state, later.pop(t), clip.noise) if later else state["result"])
        return Result(frames, state)

    def _fuse(self, onward: State, backward: State, noise: Tensor) -> Tensor:
        correction: Tensor = self.fusion(channels_last(onward["features"], backward["features"]))
        scale = noise_scale(noise, "yuv420") if self.config.compact else 1.0
        return (onward["result"] + backward["result"]) / 2 + correction.float() * scale

    def loss(self, lesson: Lesson) -> Tensor:
        """The rate term is on in the first stage only."""
        trace = Trace()
        frames = self(lesson.clip, lesson.span, {}, trace).frames
        rate = _RATE_WEIGHT * torch.stack(trace.bits).mean() if trace.bits and lesson.progress < _FIRST_STAGE else 0.0
        if lesson.objective == "paper":
            error = (torch.cat(frames) - torch.cat(lesson.targets)).square().mean()
        else:
            error = balanced_error(frames, lesson.targets)
        return error + rate + flow_error(trace.flows, lesson)

    def learning_rate_scale(self, part: str, lesson: Lesson) -> float:
        if self.config.compact:
            return 0.2 if part in ("spynet", "refiner") else 1.0
        if part != "spynet" or lesson.teach_flow:
            return 1.0
        return 0.0 if lesson.progress < 0.025 else 0.125
