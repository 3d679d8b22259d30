"""Our compact IVDNet. One branch starts as the frame's detail, the other as four neighbours' differences from it."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from vdenoise.models.base import Clip, Denoiser, Loss, Result, Spec, TrainBatch
from vdenoise.models.fusion.agreement import CONTEXT, EVIDENCE, context, evidence, shares
from vdenoise.models.fusion.restorer import MULTIPLE, PLANES, Fused, Restorer, restorer_rate
from vdenoise.models.ivdnet.base import noise_latent, paper_error
from vdenoise.models.ivdnet.config import IvdConfig
from vdenoise.models.ivdnet.coupling import NEIGHBOURS, DenseBlock, lstm_step
from vdenoise.nn.layers import channels_last, conv, init_near_zero, planar
from vdenoise.nn.view import FrameView
from vdenoise.nn.whitening import soft_clip
from vdenoise.tensors.operations import PLAIN, Operations

_OFFSETS = (-2, 2, -1, 1)
"""The order in which the ConvLSTM reads the neighbours: the nearest, which matter most, come last."""
_LATER_GATE_BIAS = -3.0
"""The first coupling starts as a temporal filter, and the others near the identity."""


class GatedCoupling(nn.Module):
    """Two additive steps. The common branch takes in the neighbours that agree; the noise branch then loses picture."""

    def __init__(self, config: IvdConfig, gate_bias: float) -> None:
        super().__init__()
        self.config, self.gate_bias, width = config, gate_bias, 2 * config.growth
        self.read, self.recur = conv(EVIDENCE, 4 * width), conv(width, 4 * width, 1, bias=False)
        self.condition = conv(CONTEXT, 4 * width, 1)
        self.wider = conv(width, width, dilation=2)
        self.logits = init_near_zero(conv(width, NEIGHBOURS))
        self.dense = DenseBlock(PLANES, PLANES, config.growth, config.kernels)

    def gathered(self, noise: list[Tensor], condition: Tensor, present: list[bool], ops: Operations = PLAIN) -> Fused:
        """The ConvLSTM reads the neighbours one by one, and its last state weighs them all."""
        seen = [evidence(branch, ops) for branch in noise]
        given = self.condition(channels_last(condition))
        state: Tensor | None = None
        cell: Tensor | None = None
        for each, is_there in zip(seen, present, strict=True):
            gates = self.read(channels_last(each), given) if is_there else given
            if state is not None and self.config.has("recurrence"):
                state, cell = lstm_step(planar(self.recur(channels_last(state), gates)), cell)
            else:
                state, cell = lstm_step(planar(gates), None)
        assert state is not None
        logits = 4 * planar(self.logits(self.wider(channels_last(state), leak=0.1))) + self.gate_bias
        return Fused.of(list(noise), ops.upsample(shares(logits, present)))

    def _picture(self, common: Tensor) -> Tensor:
        return planar(self.dense(channels_last(soft_clip(common))))

    def forward(
        self, common: Tensor, noise: list[Tensor], condition: Tensor, present: list[bool], ops: Operations = PLAIN
    ) -> tuple[Tensor, list[Tensor], Tensor]:
        """The two branches, and the share that the common one keeps of itself."""
        gathered = self.gathered(noise, condition, present, ops)
        common = common + gathered.merged
        picture = self._picture(common)
        return common, [branch - picture for branch in noise], gathered.own_weight

    def inverse(
        self, common: Tensor, noise: list[Tensor], condition: Tensor, present: list[bool], ops: Operations = PLAIN
    ) -> tuple[Tensor, list[Tensor]]:
        picture = self._picture(common)
        noise = [branch + picture for branch in noise]
        return common - self.gathered(noise, condition, present, ops).merged, noise


class CompactIvdNet(Denoiser):
    name = "ivdnet"
    config: IvdConfig

    def __init__(self, config: IvdConfig) -> None:
        super().__init__(config)
        self.spec = Spec(
            "yuv420",
            past=2,
            future=2,
            multiple=MULTIPLE,
            margin=32,
            floats_per_position=500,
            flow=config.flow,
            stateless=True,
        )
        biases = [0.0] + [_LATER_GATE_BIAS] * (config.couplings - 1)
        self.couplings = nn.ModuleList(GatedCoupling(config, bias) for bias in biases)
        self.restorer = Restorer(config.restorer, integer=config.integer)

    def forward(self, clip: Clip, span: range, state: None = None) -> Result:
        views = {t: clip.view(t) for t in span}
        return Result([self.restorer(view, self._round_trip(clip, t, view))[0] for t, view in views.items()])

    def _round_trip(self, clip: Clip, t: int, view: FrameView) -> Fused:
        """Forwards through the couplings, and backwards with the noise's latent replaced. Five frames are averaged."""
        if len(clip) == 1:
            return Fused.nothing(view)
        present = [0 <= t + offset < len(clip) for offset in _OFFSETS]
        noise = [
            view.difference(self._aligned(clip, t, t + offset)) if is_there else torch.zeros_like(view.frame)
            for offset, is_there in zip(_OFFSETS, present, strict=True)
        ]
        common = view.detail
        condition = context(view)
        own_weights = []
        if not self.config.has("noise-map"):
            condition = torch.zeros_like(condition)
        for coupling in self.couplings:
            common, noise, own_weight = coupling(common, noise, condition, present, clip.ops)
            own_weights.append(own_weight)
        noise = [noise_latent(branch, self.training) for branch in noise]
        for coupling in reversed(self.couplings):
            assert isinstance(coupling, GatedCoupling)
            common, noise = coupling.inverse(common, noise, condition, present, clip.ops)
        average = common + sum(noise[1:], noise[0]) / (1 + NEIGHBOURS)
        return Fused(average - view.detail, own_weights[0])

    def _aligned(self, clip: Clip, t: int, other: int) -> Tensor:
        if not self.config.has("alignment"):
            return clip.frames[other]
        return clip.ops.warp_frame(clip.frames[other], clip.flow(t, other), "yuv420")

    def loss(self, batch: TrainBatch) -> Loss:
        if batch.objective == "paper":
            return Loss(paper_error(self(batch.clip, batch.span).frames, batch))
        return super().loss(batch)

    def learning_rate_scale(self, part: str, batch: TrainBatch) -> float:
        return restorer_rate(batch) if part == "restorer" else 1.0
