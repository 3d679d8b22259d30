"""The compact STBN of 0.1.0: whitened 4:2:0 frames, a blind spot of 2x2 pixels, and DIS flow to start from."""

from __future__ import annotations

from itertools import product
from typing import cast

import torch
from torch import Tensor, nn

from vdenoise.legacy.networks.whitening import DESCRIPTION, merge
from vdenoise.models.base import Clip, Spec
from vdenoise.models.flow.pairs import Flows
from vdenoise.models.stbn.base import Stbn, StbnConfig
from vdenoise.models.stbn.blocks import BlindCell, Projection
from vdenoise.models.stbn.neighbourhood import blind_mean, compress, shifted
from vdenoise.models.stbn.priors import HaarGaussian, PixelPrior
from vdenoise.nn.layers import channels_last, expand_like, init_near_zero
from vdenoise.nn.whitening import describe, noise_scale, soft_clip
from vdenoise.tensors.warp import warp_frame

_CHANNELS = 6
_RING = [offset for offset in product((-1, 0, 1), repeat=2) if offset != (0, 0)]


class ReleasedStbn(Stbn):
    def __init__(self, config: StbnConfig) -> None:
        inputs = _CHANNELS + config.width + (DESCRIPTION if config.sigma_map else 0)
        super().__init__(config, cell_inputs=inputs, cell_hints=(len(_RING) + 1) * _CHANNELS)
        self.spec = Spec(
            "yuv420",
            past=1,
            future=4,
            multiple=8,
            margin=32,
            floats_per_position=1000 + 20 * config.width,
            recurrent=True,
            chunk=8,
            costly_future=True,
            flow="quick",
            blind_spot=True,
        )
        self.d2 = Projection(2 * config.width, 2 * _CHANNELS + 2, config.units[3])
        init_near_zero(cast(nn.Conv2d, self.d2.convs[-1]), 0.3)

    def step(self, cell: BlindCell, clip: Clip, t: int, other: int, hidden: Tensor | None, flows: Flows) -> Tensor:
        frame = clip.frames[t]
        noise = clip.noise_at(t)
        scale = noise_scale(noise, "yuv420")
        mean = blind_mean(frame)
        ring = compress(((torch.stack(shifted(frame, _RING), dim=1) - mean[:, None]) / scale[:, None]).flatten(1, 2))
        aligned = self.aligned_state(frame, hidden, flows.get((t, other)))
        difference = hint = torch.zeros_like(frame)
        if hidden is not None:
            neighbour = warp_frame(clip.frames[other], flows[t, other], "yuv420")
            difference = soft_clip((neighbour - frame) / scale).abs()
            hint = compress((neighbour - mean) / scale)
        inputs = channels_last(difference, aligned, expand_like(describe(noise), frame))
        out: Tensor = cell(inputs, channels_last(ring, hint))
        # Bounding what is carried keeps the state stable over far more frames than it was trained on.
        return out if hidden is None else out + torch.tanh(self.concat(channels_last(out, aligned)))

    def head(self, clip: Clip, t: int, forward: Tensor, backward: Tensor, flows: Flows) -> PixelPrior:
        fused = self.srfe(forward, backward)
        out = self.d2(channels_last(forward + fused, backward + fused)).float().contiguous()
        residual, log_ratio, gates = out.split([_CHANNELS, _CHANNELS, 2], dim=1)
        scale = noise_scale(clip.noise_at(t), "yuv420")
        around = blind_mean(clip.frames[t])
        mean = around + residual * scale
        if sides := {side: other for side, other in enumerate((t - 1, t + 1)) if (t, other) in flows}:
            changes = [warp_frame(clip.frames[other], flows[t, other], "yuv420") - around for other in sides.values()]
            mean = mean + merge(changes, 2 * torch.stack([gates[:, side] for side in sides], dim=1))
        return HaarGaussian(mean, 2 * log_ratio, scale) if self.config.likelihood else PixelPrior(mean)
