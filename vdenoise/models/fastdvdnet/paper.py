"""FastDVDnet as published: plain RGB frames, with no alignment."""

from __future__ import annotations

from torch import Tensor, nn

from vdenoise.models.base import Spec
from vdenoise.models.fastdvdnet.base import FastDvdNet
from vdenoise.models.fastdvdnet.blocks import DenBlock, FastDvdConfig
from vdenoise.nn.layers import channels_last, expand_like
from vdenoise.nn.whitening import rgb_sigma


class PaperFastDvdNet(FastDvdNet):
    def __init__(self, config: FastDvdConfig) -> None:
        super().__init__(config)
        floats = 150 + 6 * config.per_frame + 4 * config.widths[0]
        self.spec = Spec("rgb", past=2, future=2, multiple=4, margin=64, floats_per_position=floats)
        # Each frame comes with the noise map as a fourth channel.
        self.temp1, self.temp2 = DenBlock(config, inputs=4, outputs=3), DenBlock(config, inputs=4, outputs=3)
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d):
                nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")

    def denoise_triple(self, block: DenBlock, before: Tensor, centre: Tensor, after: Tensor, noise: Tensor) -> Tensor:
        sigma = expand_like(rgb_sigma(noise), centre)
        residual: Tensor = block(channels_last(before, sigma, centre, sigma, after, sigma))
        return centre - residual


def config_of_authors(tensors: dict[str, Tensor]) -> FastDvdConfig | None:
    if "temp1.inc.convblock.0.weight" not in tensors:
        return None
    return FastDvdConfig(bias="temp1.inc.convblock.0.bias" in tensors)
