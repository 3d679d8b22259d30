"""The compact FastDVDnet of 0.1.0: whitened 4:2:0 frames, whose neighbours are aligned by DIS flow."""

from __future__ import annotations

from typing import cast

import torch
from torch import Tensor, nn

from vdenoise.legacy.networks.whitening import DESCRIPTION, VIEW, Whitened
from vdenoise.models.base import Clip, Spec
from vdenoise.models.fastdvdnet.base import FastDvdNet
from vdenoise.models.fastdvdnet.blocks import DenBlock, FastDvdConfig
from vdenoise.nn.layers import channels_last, expand_like, init_near_zero
from vdenoise.nn.whitening import describe, noise_scale
from vdenoise.tensors.warp import warp_frame


class ReleasedFastDvdNet(FastDvdNet):
    def __init__(self, config: FastDvdConfig) -> None:
        super().__init__(config)
        floats = 150 + 6 * config.per_frame + 4 * config.widths[0]
        self.spec = Spec("yuv420", past=2, future=2, multiple=4, margin=32, floats_per_position=floats, flow="quick")
        inputs = VIEW + DESCRIPTION + 1
        outputs = Whitened.outputs(neighbours=2)
        self.temp1, self.temp2 = DenBlock(config, inputs, outputs), DenBlock(config, inputs, outputs)
        for block in (self.temp1, self.temp2):
            init_near_zero(cast(nn.Conv2d, block.outc.convblock[-1]))

    def align(self, neighbour: Tensor, clip: Clip, t: int, step: int, block: DenBlock) -> Tensor:
        flow = clip.flow(clip.mirrored(t), clip.mirrored(t + step))
        if len(clip) == 1:
            # A lone frame is its own neighbour. Unless it is shifted, its noise would pass for picture.
            axis = 0 if block is self.temp1 else 1
            flow[:, axis] = step
        return warp_frame(neighbour, flow, "yuv420")

    def denoise_triple(self, block: DenBlock, before: Tensor, centre: Tensor, after: Tensor, noise: Tensor) -> Tensor:
        whitened = Whitened(centre, [before, after], noise_scale(noise, "yuv420"))
        own, earlier, later = whitened.views()
        conditioning = torch.cat([expand_like(describe(noise), centre), whitened.brightness], dim=1)
        return whitened.denoised(block(channels_last(earlier, conditioning, own, conditioning, later, conditioning)))
