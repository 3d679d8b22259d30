"""How the compact networks of 0.1.0 see a frame and its neighbours."""

from __future__ import annotations

import torch
from torch import Tensor

from vdenoise.media.spaces import CHANNELS
from vdenoise.nn.whitening import cell_means, centred_brightness, mismatch, mismatch_prior, per_channel, soft_clip
from vdenoise.noise.profile import BASIC_BANDS
from vdenoise.tensors.filters import blur

DESCRIPTION = BASIC_BANDS + 1
"""Channels of `describe`."""
VIEW = 7
"""Channels of each of `Whitened.views`."""
_CHANNELS = CHANNELS["yuv420"]


def merge(differences: list[Tensor], logits: Tensor) -> Tensor:
    """A weighted mean of zero and the `differences`, whose weights have one channel of `logits` each."""
    odds = torch.exp(logits.float().clamp(max=8))
    weights = odds / (1 + odds.sum(dim=1, keepdim=True))
    return torch.stack([d * weights[:, k : k + 1] for k, d in enumerate(differences)]).sum(dim=0)


class Whitened:
    """How a compact network sees a `yuv420` frame and its aligned neighbours, and how it answers.

    It sees the frame's detail and each neighbour's difference from it, in units of the noise. It answers with
    a residual in those units and one gate for each neighbour. Untrained, that is already a temporal filter,
    which is what lets these networks be trained in minutes.
    """

    def __init__(self, frame: Tensor, neighbours: list[Tensor], scale: Tensor) -> None:
        self.frame, self.scale = frame, scale
        self.means = blur(cell_means(frame, "yuv420"))
        self.detail = soft_clip((frame - per_channel(self.means, "yuv420")) / scale)
        self.brightness = centred_brightness(self.means)
        self.differences = [(other - frame) / scale for other in neighbours]
        self.mismatches = [mismatch(difference) for difference in self.differences]

    @staticmethod
    def outputs(neighbours: int) -> int:
        """The channels that `denoised` takes."""
        return _CHANNELS + neighbours

    def views(self) -> list[Tensor]:
        """Seven channels for the frame, then seven for each neighbour."""
        own = torch.cat([self.detail, self.brightness], dim=1)
        return [
            own,
            *(torch.cat([soft_clip(d), m * 2], dim=1) for d, m in zip(self.differences, self.mismatches, strict=True)),
        ]

    def denoised(self, out: Tensor) -> Tensor:
        """The denoised frame from six residual channels and the gates."""
        change = out[:, :_CHANNELS].float()
        if self.differences:
            prior = mismatch_prior(torch.cat(self.mismatches, dim=1))
            change = change + merge(self.differences, 2 * out[:, _CHANNELS:] + prior)
        return torch.addcmul(self.frame, change, self.scale)
