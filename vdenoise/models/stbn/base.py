"""STBN with a flow network: blind-spot propagation in both directions of time, and the losses."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor, nn

from vdenoise.media.spaces import Space
from vdenoise.models.base import Clip, Denoiser, Loss, Result, State, TrainBatch
from vdenoise.models.flow.pairs import Flows, estimate, flow_error
from vdenoise.models.flow.pwcnet import PwcNet
from vdenoise.models.parts import MethodConfig
from vdenoise.models.stbn.blocks import BlindCell, Projection, Srfe
from vdenoise.models.stbn.priors import PixelPrior
from vdenoise.nn.layers import channels_last
from vdenoise.tensors.warp import warp

_DISTILLATION_WEIGHT = 5e-4
_FLOW_WEIGHT_DECAY = 4e-4
_TAUGHT_FLOW_RATE_FACTOR = 0.3
_FLOW_RATE_FACTOR = 1 / 30


@dataclass(frozen=True)
class StbnConfig(MethodConfig):
    PARTS = ("srfe", "merge-block", "restorer")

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

    @property
    def compact(self) -> bool:
        return self.space == "yuv420"


@dataclass(frozen=True)
class StbnState(State):
    hidden: Tensor
    """Of the forward direction. The backward one starts anew at the end of each clip."""


class Stbn(Denoiser):
    """The modules have the authors' names: `concat` is the merge block, `d` holds the SRFE, and `d2` is the head."""

    name = "stbn"
    config: StbnConfig

    def __init__(self, config: StbnConfig, *, cell_inputs: int, cell_hints: int = 0) -> None:
        super().__init__(config)
        width, (cell_units, merge_units, srfe_units, _) = config.width, config.units
        self.pwcnet = PwcNet(config.compact)
        self.forward_rnn = BlindCell(cell_inputs, width, cell_units, cell_hints)
        self.backward_rnn = BlindCell(cell_inputs, width, cell_units, cell_hints)
        self.concat = Projection(2 * width, width, merge_units)
        self.d = nn.ModuleDict({"encoder": nn.ModuleDict({"interpolate": Srfe(width, config.srfe_width, srfe_units)})})
        self._teacher: list[PwcNet] = []  # In a list, so that it is neither trained nor in a checkpoint.

    @property
    def srfe(self) -> nn.Module:
        return self.d.get_submodule("encoder.interpolate")

    def step(self, cell: BlindCell, clip: Clip, t: int, other: int, hidden: Tensor | None, flows: Flows) -> Tensor:
        """The hidden state of frame t, from that of the frame `other`, which is None at the start."""
        raise NotImplementedError

    def head(self, clip: Clip, t: int, forward: Tensor, backward: Tensor, flows: Flows) -> PixelPrior:
        """The prior of frame t, from its two hidden states."""
        raise NotImplementedError

    def aligned_state(self, frame: Tensor, hidden: Tensor | None, flow: Tensor | None) -> Tensor:
        """Nearest sampling keeps the noise independent from pixel to pixel, which the blind spot needs."""
        if hidden is None or flow is None:
            return frame.new_zeros(len(frame), self.config.width, *frame.shape[2:])
        return channels_last(warp(hidden, flow, mode="nearest", padding="zeros"))

    def forward(self, clip: Clip, span: range, state: StbnState | None = None) -> Result:
        priors, state = self.predict_priors(clip, span, state, self.flows(clip, span, state))
        return Result([prior.posterior(clip.frames[t]) for t, prior in zip(span, priors, strict=True)], state)

    def flows(self, clip: Clip, span: range, state: StbnState | None = None) -> Flows:
        """Into each frame that a state comes from."""
        to_previous = [(t, t - 1) for t in span if t > span.start or state]
        return estimate(self.pwcnet, clip, [*to_previous, *pairwise(range(span.start, len(clip)))], self.spec)

    def predict_priors(
        self, clip: Clip, span: range, state: StbnState | None, flows: Flows
    ) -> tuple[list[PixelPrior], StbnState]:
        """The prior of each frame of `span`. The backward pass starts at the end of the clip."""
        flows = {pair: flow.detach() for pair, flow in flows.items()}
        backward: dict[int, Tensor] = {}
        hidden = None
        for t in reversed(range(span.start, len(clip))):
            hidden = self.step(self.backward_rnn, clip, t, t + 1, hidden, flows)
            if t in span:
                backward[t] = hidden
        priors = []
        hidden = state.hidden if state else None
        for t in span:
            hidden = self.step(self.forward_rnn, clip, t, t - 1, hidden, flows)
            priors.append(self.head(clip, t, hidden, backward.pop(t), flows))
        assert hidden is not None
        return priors, StbnState(hidden)

    def loss(self, batch: TrainBatch) -> Loss:
        """The `paper` objective never looks at the clean frames."""
        clip = batch.clip
        flows = self.flows(batch.clip, batch.span, batch.state)
        priors, state = self.predict_priors(clip, batch.span, batch.state, flows)
        pairs = [(prior, clip.frames[t]) for t, prior in zip(batch.span, priors, strict=True)]
        if batch.objective != "paper":
            results = [prior.posterior(noisy) for prior, noisy in pairs]
            return Loss(batch.error(results) + flow_error(flows, batch), state)
        blind = torch.stack([prior.loss(noisy) for prior, noisy in pairs]).mean()
        if self.config.distil and flows and not batch.teach_flow:
            denoised = replace(clip, frames=[prior.mean.detach() for prior in priors])
            return Loss(blind + self._distillation(denoised, flows))
        return Loss(blind + flow_error(flows, batch), state)

    def teacher(self) -> PwcNet:
        """The flow network as it was when distillation began."""
        self._teacher = self._teacher or [copy.deepcopy(self.pwcnet).requires_grad_(False)]
        return self._teacher[0]

    def training_state(self) -> dict[str, Tensor]:
        return self.teacher().state_dict() if self._teacher else {}

    def restore_training_state(self, tensors: dict[str, Tensor]) -> None:
        if tensors:
            self.teacher().load_state_dict(tensors)

    def _distillation(self, denoised: Clip, flows: Flows) -> Tensor:
        """A frozen copy of the flow network, shown the denoised frames, teaches the one that sees the noisy ones."""
        with torch.no_grad():
            taught = estimate(self.teacher(), denoised, list(flows), self.spec)
        distance = 2 * torch.stack([(flow - taught[pair]).abs().mean() for pair, flow in flows.items()]).mean()
        size = torch.stack([weight.norm() for weight in self.pwcnet.parameters()]).sum()
        return _DISTILLATION_WEIGHT * (distance + _FLOW_WEIGHT_DECAY * size)

    def learning_rate_scale(self, part: str, batch: TrainBatch) -> float:
        if part != "pwcnet":
            return 1.0
        return _TAUGHT_FLOW_RATE_FACTOR if batch.teach_flow else _FLOW_RATE_FACTOR
