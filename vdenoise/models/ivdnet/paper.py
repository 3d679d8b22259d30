"""IVDNet as published: RGB frames, pixel-unshuffled into 12 channels for the centre and 48 for its neighbours."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from vdenoise.models.base import Spec
from vdenoise.models.flow.spynet import MotionRefiner, SpyNet
from vdenoise.models.ivdnet.base import IvdNet
from vdenoise.models.ivdnet.config import IvdConfig
from vdenoise.models.ivdnet.coupling import NEIGHBOURS, ConvLstm, CouplingStack, DenseStep, NoiseStep
from vdenoise.models.processing import Processing
from vdenoise.nn.layers import expand_like
from vdenoise.nn.whitening import rgb_sigma
from vdenoise.noise.eigenvalue import EigenvalueEstimator
from vdenoise.tensors.filters import downsample


class PaperIvdNet(IvdNet):
    def __init__(self, config: IvdConfig, lstm: NoiseStep = ConvLstm) -> None:
        super().__init__(config)
        self.spec = Spec("rgb", past=2, future=2, multiple=4, margin=96, floats_per_position=400)
        self.processing = Processing(EigenvalueEstimator())
        self.spynet = SpyNet()
        self.refiner = MotionRefiner(config.refiner_width)
        self.couplings = CouplingStack(config, channels=12, condition=1, lstm=lstm if config.has("lstm") else DenseStep)

    def denoise_aligned(self, frame: Tensor, neighbours: list[Tensor], noise: Tensor) -> Tensor:
        common = functional.pixel_unshuffle(frame, 2)
        others = functional.pixel_unshuffle(torch.cat(neighbours, dim=1), 2)
        common, others = self.round_trip(common, others, expand_like(downsample(rgb_sigma(noise)), common))
        mean = (common + others.unflatten(1, (NEIGHBOURS, -1)).sum(dim=1)) / (1 + NEIGHBOURS)
        return functional.pixel_shuffle(mean, 2)
