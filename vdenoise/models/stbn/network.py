"""STBN's bidirectional propagation and its losses."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from vdenoise.media.spaces import CHANNELS, Space
from vdenoise.models.base import Clip, Denoiser, Lesson, Result, Spec, State, balanced_error
from vdenoise.models.flow.pairs import Flows, estimate, flow_error
from vdenoise.models.flow.pwcnet import PwcNet
from vdenoise.models.layers import channels_last, small, spread
from vdenoise.models.stbn.beliefs import Belief, FullGaussian, HaarGaussian
from vdenoise.models.stbn.blocks import BlindCell, Projection, Srfe
from vdenoise.models.whitening import (
    DESCRIPTION,
    cell_means,
    describe,
    merge,
    noise_scale,
    per_channel,
    rgb_sigma,
    squash,
)
from vdenoise.motion.warp import warp, warp_frame


@dataclass(frozen=True)
class StbnConfig:
    space: Space = "rgb"
    """`yuv420` is the compact form, whose blind spot is a cell of 2x2 pixels."""
    sigma_map: bool = True
    likelihood: bool = True
    """Predict a covariance too, for known Gaussian noise. Otherwise a mean alone, with the blind L2 loss."""
    distil: bool = False
    width: int = 64
    srfe_width: int = 256
    units: tuple[int, ...] = (5, 5, 8, 2)
    """Residual units in a cell, the merge block, an SRFE group and the head."""


class _Surroundings:
    """The compact form's view of a frame without each cell itself, in units of the noise."""

    def __init__(self, frame: Tensor, scale: Tensor) -> None:
        height, width = frame.shape[-2:]
        # Reflection brings in the cell at an odd offset; repeating the border would bring in the cell itself.
        padded = functional.pad(frame, (1, 1, 1, 1), mode="reflect")
        ring = [padded[..., y : y + height, x : x + width] for y, x in product(range(3), repeat=2) if (y, x) != (1, 1)]
        self.mean = per_channel(cell_means(ring[1] + ring[3] + ring[4] + ring[6], "yuv420") / 4, "yuv420")
        self.ring = _compress(((torch.stack(ring, dim=1) - self.mean[:, None]) / scale[:, None]).flatten(1, 2))


def _compress(x: Tensor) -> Tensor:
    """Unlike `squash` this never saturates: the variance of a clean edge must still be seen."""
    return x * torch.rsqrt(1 + x.abs() * 0.25)


class Stbn(Denoiser):
    name = "stbn"
    summary = "blind-spot network that can learn from noisy video alone (Chen et al. 2025)"
    configs: ClassVar = {
        "compact": StbnConfig("yuv420", width=16, srfe_width=32, units=(1, 1, 1, 2)),
        "paper": StbnConfig(),
        "paper-distilled": StbnConfig(sigma_map=False, distil=True),
        "paper-raw": StbnConfig("bayer", sigma_map=False, likelihood=False),
    }
    config: StbnConfig

    def __init__(self, config: StbnConfig) -> None:
        super().__init__(config)
        width, channels, self.compact = config.width, CHANNELS[config.space], config.space == "yuv420"
        self.spec = Spec(
            config.space,
            past=1,
            future=4,
            multiple=8 if self.compact else 4,
            margin=32 if self.compact else 128,
            floats_per_position=(250 if self.compact else 30) * 4 + 20 * width,
            recurrent=True,
            chunk=8,
            flow="quick" if self.compact else None,
            blind_spot=True,
        )
        inputs = channels + width + (DESCRIPTION if self.compact else 3) * config.sigma_map
        hints = 9 * channels if self.compact else 0
        self.pwcnet = PwcNet(self.compact)
        self.forward_rnn, self.backward_rnn = (BlindCell(inputs, width, config.units[0], hints) for _ in range(2))
        self.concat = Projection(2 * width, width, config.units[1])
        self.d = nn.ModuleDict(
            {"encoder": nn.ModuleDict({"interpolate": Srfe(width, config.srfe_width, config.units[2])})}
        )
        if self.compact:
            self.d2 = Projection(2 * width, 2 * channels + 2, config.units[3])
            small(self.d2.get_submodule(f"convs.{config.units[3] + 1}"), 0.3)  # type: ignore[type-var]
        else:
            self.d2 = Projection(width, channels + 6 * config.likelihood, config.units[3])
        self._teacher: list[PwcNet] = []  # In a list, so that it is neither saved nor trained.

    def forward(self, clip: Clip, span: range, state: State) -> Result:
        beliefs, state = self.believe(clip, span, state, self.flows(clip, span))
        return Result([belief.posterior(clip.frames[t]) for t, belief in zip(span, beliefs, strict=True)], state)

    def flows(self, clip: Clip, span: range) -> Flows:
        pairs = [(t, t - 1) for t in span if t] + list(pairwise(range(span.start, len(clip))))
        return estimate(self.pwcnet, clip, pairs, self.spec)

    def believe(self, clip: Clip, span: range, state: State, flows: Flows) -> tuple[list[Belief], State]:
        """The belief about each frame of `span`. The backward pass starts at the end of the clip."""
        flows = {pair: flow.detach() for pair, flow in flows.items()}
        scale = noise_scale(clip.noise, self.spec.space)
        later: dict[int, tuple[Tensor, Tensor | None]] = {}
        hidden = None
        for t in reversed(range(span.start, len(clip))):
            around = _Surroundings(clip.frames[t], scale) if self.compact else None
            hidden, neighbour = self._propagate(self.backward_rnn, clip, (t, t + 1), hidden, flows, around)
            if t in span:
                later[t] = hidden, neighbour
        beliefs = []
        hidden = state.get("forward")
        for t in span:
            around = _Surroundings(clip.frames[t], scale) if self.compact else None
            hidden, previous = self._propagate(self.forward_rnn, clip, (t, t - 1), hidden, flows, around)
            backward, following = later.pop(t)
            fused = self.d.get_submodule("encoder.interpolate")(hidden, backward)
            if around is None:
                beliefs.append(self._paper_belief(self.d2(fused).float(), clip))
            else:
                out = self.d2(channels_last(hidden + fused, backward + fused)).float().contiguous()
                beliefs.append(self._compact_belief(out, around, [previous, following], scale))
        assert hidden is not None
        return beliefs, {"forward": hidden}

    def _propagate(
        self,
        cell: BlindCell,
        clip: Clip,
        pair: tuple[int, int],
        hidden: Tensor | None,
        flows: Flows,
        around: _Surroundings | None,
    ) -> tuple[Tensor, Tensor | None]:
        """The state of frame pair[0] from that of pair[1]; in the compact form also that frame, aligned."""
        frame = clip.frames[pair[0]]
        if hidden is None:
            aligned = frame.new_zeros(len(frame), self.config.width, *frame.shape[2:])
        else:
            aligned = channels_last(warp(hidden, flows[pair], mode="nearest", padding="zeros"))
        neighbour = None
        if around is None:
            told = [spread(rgb_sigma(clip.noise), frame).expand(-1, 3, -1, -1)] * self.config.sigma_map
            out = cell(channels_last(frame, aligned, *told))
        else:
            scale = noise_scale(clip.noise, "yuv420")
            difference = hint = torch.zeros_like(frame)
            if hidden is not None:
                neighbour = warp_frame(clip.frames[pair[1]], flows[pair], "yuv420")
                difference, hint = (
                    squash((neighbour - frame) / scale).abs(),
                    _compress((neighbour - around.mean) / scale),
                )
            seen = channels_last(difference, aligned, spread(describe(clip.noise), frame))
            out = cell(seen, channels_last(around.ring, hint))
        if hidden is None:
            return out, None
        merged = self.concat(channels_last(out, aligned))
        # Bounding the compact state keeps it stable over far more frames than it was trained on.
        return (out + torch.tanh(merged) if self.compact else merged), neighbour

    def _paper_belief(self, out: Tensor, clip: Clip) -> Belief:
        return FullGaussian(out[:, :3], out[:, 3:], rgb_sigma(clip.noise)) if self.config.likelihood else Belief(out)

    def _compact_belief(
        self, out: Tensor, around: _Surroundings, neighbours: list[Tensor | None], scale: Tensor
    ) -> Belief:
        mean = around.mean + out[:, :6] * scale
        if present := [(12 + k, other - around.mean) for k, other in enumerate(neighbours) if other is not None]:
            mean = mean + merge([change for _, change in present], 2 * out[:, [k for k, _ in present]])
        return HaarGaussian(mean, 2 * out[:, 6:12], scale) if self.config.likelihood else Belief(mean)

    def loss(self, lesson: Lesson) -> Tensor:
        """The `paper` objective never looks at the clean frames."""
        clip, flows = lesson.clip, self.flows(lesson.clip, lesson.span)
        beliefs = self.believe(clip, lesson.span, {}, flows)[0]
        pairs = [(belief, clip.frames[t]) for t, belief in zip(lesson.span, beliefs, strict=True)]
        if lesson.objective != "paper":
            return balanced_error([b.posterior(noisy) for b, noisy in pairs], lesson.targets) + flow_error(
                flows, lesson
            )
        blind = torch.stack([belief.loss(noisy) for belief, noisy in pairs]).mean()
        if self.config.distil and flows and not lesson.teach_flow:
            return blind + self._distillation(replace(clip, frames=[belief.mean.detach() for belief in beliefs]), flows)
        return blind + flow_error(flows, lesson)

    def _distillation(self, denoised: Clip, flows: Flows) -> Tensor:
        """A frozen copy of the flow network, shown the denoised frames, teaches the one that sees the noisy ones."""
        self._teacher = self._teacher or [copy.deepcopy(self.pwcnet).requires_grad_(False)]
        with torch.no_grad():
            taught = estimate(self._teacher[0], denoised, list(flows), self.spec)
        distance = 2 * torch.stack([(flow - taught[pair]).abs().mean() for pair, flow in flows.items()]).mean()
        size = torch.stack([weight.norm() for weight in self.pwcnet.parameters()]).sum()
        return 5e-4 * (distance + 4e-4 * size)

    def learning_rate_scale(self, part: str, lesson: Lesson) -> float:
        if part != "pwcnet":
            return 1.0
        return 0.3 if lesson.teach_flow else 1 / 30

    @classmethod
    def config_of_authors(cls, tensors: dict[str, Tensor]) -> StbnConfig | None:
        head = tensors.get("forward_rnn.head.0.weight")
        variant = None if head is None else {70: "paper", 67: "paper-distilled", 68: "paper-raw"}.get(head.shape[1])
        return cls.configs[variant] if variant else None
