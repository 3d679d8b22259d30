"""The compact IVDNet of 0.1.0: whitened 4:2:0 frames, and corrected DIS flow. Its paper form had this ConvLSTM too."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from vdenoise.legacy.networks.whitening import DESCRIPTION, Whitened, merge
from vdenoise.models.base import Spec, TrainBatch
from vdenoise.models.flow.pairs import CORRECTOR_RATE
from vdenoise.models.flow.spynet import MotionRefiner, SpyNet
from vdenoise.models.ivdnet.base import IvdNet
from vdenoise.models.ivdnet.config import IvdConfig
from vdenoise.models.ivdnet.coupling import NEIGHBOURS, CouplingStack, lstm_step, transformed
from vdenoise.nn.layers import conv, expand_like, init_near_zero
from vdenoise.nn.whitening import describe, mismatch_prior, noise_scale, soft_clip

_CONDITION = 2


class RepeatedLstm(nn.Module):
    """Takes one step for each of the four neighbours, all on the same input, and joins the four states."""

    def __init__(self, config: IvdConfig, channels: int, condition: int) -> None:
        super().__init__()
        width, kernel = config.growth // 2, config.kernels[-1]
        self.input, self.recur = conv(channels + condition, 4 * width), conv(width, 4 * width, kernel, bias=False)
        self.last = init_near_zero(conv(NEIGHBOURS * width, 2 * NEIGHBOURS * channels, kernel), 0.05)

    def forward(self, noise: Tensor, given: Tensor, *, inverse: bool) -> Tensor:
        shared = self.input(given).contiguous()
        cell = None
        states: list[Tensor] = []
        for _ in range(NEIGHBOURS):
            state, cell = lstm_step(shared + self.recur(states[-1]).contiguous() if states else shared, cell)
            states.append(state)
        return transformed(noise, self.last(torch.cat(states, dim=1)), inverse=inverse)


class ReleasedIvdNet(IvdNet):
    def __init__(self, config: IvdConfig) -> None:
        super().__init__(config)
        self.spec = Spec("yuv420", past=2, future=2, multiple=4, margin=32, floats_per_position=500, flow="quick")
        self.spynet = SpyNet(compact=True)
        self.refiner = MotionRefiner(config.refiner_width)
        self.couplings = CouplingStack(config, channels=6, condition=_CONDITION, lstm=RepeatedLstm)
        self.condition = conv(DESCRIPTION + 1 + NEIGHBOURS, _CONDITION + NEIGHBOURS, 1)

    def denoise_aligned(self, frame: Tensor, neighbours: list[Tensor], noise: Tensor) -> Tensor:
        # The branches start as the gated mean of the five frames, and each neighbour's departure from it.
        whitened = Whitened(frame, neighbours, noise_scale(noise, "yuv420"))
        mismatches = torch.cat(whitened.mismatches, dim=1)
        evidence = torch.cat([expand_like(describe(noise), frame), whitened.means[:, :1], 2 * mismatches], dim=1)
        condition, gates = self.condition(evidence).float().split([_CONDITION, NEIGHBOURS], dim=1)
        merged = merge(whitened.differences, gates + mismatch_prior(mismatches))
        start = soft_clip(whitened.detail + merged)
        departures = soft_clip(torch.cat([difference - merged for difference in whitened.differences], dim=1), 4)
        common, departures = self.round_trip(start, departures, condition)
        average = common + departures.unflatten(1, (NEIGHBOURS, -1)).sum(dim=1) / (1 + NEIGHBOURS)
        return torch.addcmul(frame, merged + average - start, whitened.scale)

    def learning_rate_scale(self, part: str, batch: TrainBatch) -> float:
        return CORRECTOR_RATE if part in ("spynet", "refiner") else 1.0
