"""The pre-denoiser, and the reconstruction block that every iteration shares."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from vdenoise.models.cascade.base import CascadeConfig
from vdenoise.nn.layers import Residual, UNet, channels_last, conv, init_near_zero, planar, residuals
from vdenoise.tensors.warp import warp


def pre_denoiser(inputs: int, outputs: int, widths: tuple[int, ...]) -> nn.Sequential:
    return nn.Sequential(conv(inputs, widths[0]), UNet(widths, Residual), init_near_zero(conv(widths[0], outputs)))


class FlowGuidedDeformable(nn.Module):
    """Equations 7 to 10: a modulated deformable convolution whose taps start from the flow."""

    taps: Tensor

    def __init__(self, width: int, inner: int, taps: int) -> None:
        super().__init__()
        self.offsets = nn.Sequential(
            conv(2 * width, inner), nn.LeakyReLU(0.1), init_near_zero(conv(inner, 3 * taps), 0.01)
        )
        self.kernel = conv(taps * width, width, 1)
        side = math.isqrt(taps)
        places = [[k % side - side // 2, k // side % side - side // 2] for k in range(taps)]
        self.register_buffer("taps", torch.tensor(places, dtype=torch.float32)[:, :, None, None], persistent=False)

    def forward(self, support: Tensor, reference: Tensor, flow: Tensor) -> Tensor:
        out = planar(self.offsets(channels_last(reference, channels_last(warp(support, flow)))))
        samples = [
            warp(support, flow + tap + part[:, :2]) * (2 * torch.sigmoid(part[:, 2:]))
            for tap, part in zip(self.taps, out.split(3, dim=1), strict=True)
        ]
        aligned: Tensor = self.kernel(channels_last(*samples))
        return aligned


class Reconstruction(nn.Module):
    """Equations 11 and 12: fuse the aligned features into the reference's, and read an image and its log-variance."""

    def __init__(self, config: CascadeConfig, *, hints: int, outputs: int) -> None:
        super().__init__()
        width = config.width
        inner = config.inner
        self.deforms = config.has("deformable-alignment")
        self.align = FlowGuidedDeformable(width, inner, config.taps)
        self.mix = init_near_zero(conv(3 * width + hints, width, 1), 0.5)
        self.fusion = residuals(width, config.blocks)
        self.image = nn.Sequential(
            conv(width, width, 1 if hints else 3), nn.LeakyReLU(0.3), init_near_zero(conv(width, outputs))
        )
        self.uncertainty = nn.Sequential(
            conv(width, inner, 1 if hints else 3), nn.ReLU(), init_near_zero(conv(inner, 1))
        )

    def forward(
        self, reference: Tensor, supports: Tensor, flows: Tensor, hints: list[Tensor]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`supports` and `flows` hold the previous frame's patches, then the next frame's, along the batch."""
        both = self.align(supports, torch.cat([reference, reference]), flows) if self.deforms else warp(supports, flows)
        aligned = both.chunk(2)
        features = self.fusion(reference + self.mix(channels_last(aligned[0], reference, aligned[1], *hints)))
        return features, planar(self.image(features)), self.uncertainty(features).float()
