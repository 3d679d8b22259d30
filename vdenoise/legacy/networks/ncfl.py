"""The compact NCFL of 0.1.0: whitened 4:2:0 frames, corrected DIS flow, and a look at the aligned previous result."""

from __future__ import annotations

import torch
from torch import Tensor

from vdenoise.legacy.networks.whitening import DESCRIPTION, VIEW, Whitened
from vdenoise.models.base import Spec, TrainBatch
from vdenoise.models.flow.pairs import CORRECTOR_RATE
from vdenoise.models.flow.spynet import MotionRefiner, SpyNet
from vdenoise.models.ncfl.base import Ncfl, NcflState, Propagation, Trace
from vdenoise.models.ncfl.blocks import Compression, FeatureAttention, restorer
from vdenoise.models.ncfl.config import NcflConfig
from vdenoise.nn.layers import channels_last, conv, expand_like, init_near_zero, planar
from vdenoise.nn.whitening import describe, noise_scale
from vdenoise.tensors.warp import warp_frame

_WEATHER_SCALE = 0.1


class ReleasedPropagation(Propagation):
    def __init__(self, config: NcflConfig) -> None:
        super().__init__(config)
        inputs = 2 * VIEW + 2 + DESCRIPTION
        self.attention = FeatureAttention(1 + VIEW, config.features, config.attention, deep_blocks=0)
        self.compression = Compression(config)
        self.restorer = restorer(inputs + config.features, config.widths, config.restorers, local=True)
        self.image = init_near_zero(conv(config.widths[0], Whitened.outputs(neighbours=1)))
        self.carry = conv(config.widths[0], config.features, 1)

    def forward(
        self, frame: Tensor, noise: Tensor, state: NcflState | None, flow: Tensor | None, trace: Trace
    ) -> NcflState:
        scale = noise_scale(noise, "yuv420")
        description = expand_like(describe(noise), frame)
        if self.config.weather:
            scale = torch.full_like(noise[:, :1], _WEATHER_SCALE)
            description = torch.zeros_like(description)
        neighbours = [] if state is None or flow is None else [warp_frame(state.result, flow, "yuv420")]
        whitened = Whitened(frame, neighbours, scale)
        own, *others = whitened.views()
        previous = others[0] if others else torch.zeros_like(own)
        refined = self.refined_features(torch.cat([whitened.brightness, previous], dim=1), state, flow, trace)
        colour = whitened.means[:, 1:] * 4
        fused = self.restorer(channels_last(own, previous, colour, description, refined))
        result = whitened.denoised(planar(self.image(fused)))
        return NcflState(result=result, features=torch.tanh(self.carry(fused).float()))


class ReleasedNcfl(Ncfl):
    def __init__(self, config: NcflConfig) -> None:
        super().__init__(config)
        self.spec = Spec(
            "yuv420",
            past=1,
            future=4 if config.bidirectional else 0,
            multiple=max(4, 2 ** (len(config.widths) - 1)),
            margin=32,
            floats_per_position=config.floats_per_position,
            recurrent=True,
            chunk=8 if config.bidirectional else 1,
            costly_future=config.bidirectional,
            flow="quick",
        )
        self.spynet = SpyNet(compact=True)
        self.refiner = MotionRefiner(8)
        self.onward = ReleasedPropagation(config)
        if config.bidirectional:
            self.backward = ReleasedPropagation(config)
            self.fusion = init_near_zero(conv(2 * config.features, 6))

    def correction_scale(self, noise: Tensor) -> Tensor:
        return noise_scale(noise, "yuv420")

    def learning_rate_scale(self, part: str, batch: TrainBatch) -> float:
        return CORRECTOR_RATE if part in ("spynet", "refiner") else 1.0
