"""NCFL as published, on RGB frames or Bayer mosaics."""

from __future__ import annotations

import torch
from torch import Tensor

from vdenoise.media.spaces import CHANNELS
from vdenoise.models.base import Spec, TrainBatch
from vdenoise.models.flow.spynet import MotionRefiner, SpyNet
from vdenoise.models.ncfl.base import Ncfl, NcflState, Propagation, Trace
from vdenoise.models.ncfl.blocks import Compression, FeatureAttention, restorer
from vdenoise.models.ncfl.config import NcflConfig
from vdenoise.nn.layers import channels_last, conv, init_near_zero, planar

_FLOW_FROZEN_SHARE_OF_RUN = 0.025
_FLOW_RATE_FACTOR = 0.125


class PaperPropagation(Propagation):
    def __init__(self, config: NcflConfig) -> None:
        super().__init__(config)
        channels = CHANNELS[config.space]
        self.attention = FeatureAttention(channels, config.features, config.attention, deep_blocks=4)
        self.compression = Compression(config)
        self.restorer = restorer(channels + config.features, config.widths, config.restorers, local=False)
        self.image = init_near_zero(conv(config.widths[0], channels))
        self.carry = conv(config.widths[0], config.features, 1)

    def forward(
        self, frame: Tensor, noise: Tensor, state: NcflState | None, flow: Tensor | None, trace: Trace
    ) -> NcflState:
        fused = self.restorer(channels_last(frame, self.refined_features(frame, state, flow, trace)))
        return NcflState(result=frame + planar(self.image(fused)), features=torch.tanh(self.carry(fused).float()))


class PaperNcfl(Ncfl):
    def __init__(self, config: NcflConfig) -> None:
        super().__init__(config)
        self.spec = Spec(
            config.space,
            past=1,
            future=4 if config.bidirectional else 0,
            multiple=max(4, 2 ** (len(config.widths) - 1)),
            margin=96,
            floats_per_position=config.floats_per_position,
            recurrent=True,
            chunk=8 if config.bidirectional else 1,
            costly_future=config.bidirectional,
        )
        self.spynet = SpyNet()
        self.refiner = MotionRefiner(64)
        self.onward = PaperPropagation(config)
        if config.bidirectional:
            self.backward = PaperPropagation(config)
            self.fusion = init_near_zero(conv(2 * config.features, CHANNELS[config.space]))

    def learning_rate_scale(self, part: str, batch: TrainBatch) -> float:
        if part != "spynet" or batch.teach_flow:
            return 1.0
        return 0.0 if batch.progress < _FLOW_FROZEN_SHARE_OF_RUN else _FLOW_RATE_FACTOR
