"""The network that estimates a noise map: the level of noise in each band, for each block of 16x16 pixels.

It is trained to give the true level of *noisy minus clean*, so frozen noise and an encoder's errors count too.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from vdenoise.noise.bands import BLOCK, DETAILS, detail_powers
from vdenoise.noise.profile import BANDS
from vdenoise.tensors.constants import by_channel
from vdenoise.tensors.filters import quantiles

_CHANNELS = 64
_FLOOR = 0.25 / 255
"""Levels are learned as logarithms, to which this is added: less than rounding to 8 bits leaves does not matter."""
PIXEL_GAIN = 255 / 1.5
_QUANTILES = (0.08, 0.3, 0.6)
_BRIGHTNESSES = (0.0, 0.15, 0.33, 0.6, 1.0)
_BRIGHTEST = 1.1
"""Floating point holds light far beyond white, which training hardly shows."""


def to_log(levels: Tensor) -> Tensor:
    """Levels on the 0..1 scale as the network sees and gives them."""
    return torch.log((levels + _FLOOR) * (255 / 2))


def from_log(logs: Tensor) -> Tensor:
    return (logs.exp() * (2 / 255) - _FLOOR).clamp(min=0)


class _Mixer(nn.Module):
    """A residual block at the size of the map."""

    def __init__(self, dilation: int = 1) -> None:
        super().__init__()
        self.spatial = nn.Conv2d(_CHANNELS, _CHANNELS, 3, padding=dilation, dilation=dilation)
        self.pointwise = nn.Conv2d(_CHANNELS, _CHANNELS, 1)

    def forward(self, x: Tensor) -> Tensor:
        out: Tensor = x + self.pointwise(functional.silu(self.spatial(x)))
        return out


class _FrameContext(nn.Module):
    """Tells each block what the rest of the frame shows, since texture hides the noise that a wall reveals.

    Blocks are averaged by a learned confidence: all of them, and those of similar brightness.
    """

    def __init__(self) -> None:
        super().__init__()
        self.confidence = nn.Conv2d(_CHANNELS, 2, 1)
        self.frame = nn.Linear(_CHANNELS + 2 * DETAILS * len(_QUANTILES), _CHANNELS)
        self.own = nn.Conv2d(2 * _CHANNELS, _CHANNELS, 1)
        self.out = nn.Conv2d(_CHANNELS, _CHANNELS, 1)

    def forward(self, x: Tensor, logs: Tensor, brightness: Tensor) -> Tensor:
        features = x.flatten(2)
        overall, by_brightness = torch.softmax(self.confidence(x).flatten(2) * 2, dim=2).split(1, dim=1)
        closeness = ((brightness - by_channel(x, *_BRIGHTNESSES)).flatten(2).square() * -40).softmax(dim=1)
        weights = closeness * by_brightness
        similar = features @ (weights / (weights.sum(dim=2, keepdim=True) + 1e-6)).mT @ closeness
        ranks = quantiles(logs, *_QUANTILES).flatten(1)
        frame = self.frame(torch.cat([(features * overall).sum(dim=2), ranks], dim=1))[..., None, None]
        out: Tensor = x + self.out(functional.silu(self.own(torch.cat([x, similar.view(x.shape)], dim=1)) + frame))
        return out


class NoiseEstimator(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.stem = nn.Sequential(
            nn.Conv2d(12, 32, 2, stride=2),
            nn.ReLU(),
            nn.Conv2d(32, 32, 3, stride=2, padding=1),
            nn.ReLU(),
            nn.Conv2d(32, _CHANNELS, 2, stride=2),
        )
        self.statistics = nn.Conv2d(2 * DETAILS + 4, _CHANNELS, 1)
        self.local = nn.Sequential(_Mixer(), _Mixer())
        self.context = _FrameContext()
        self.wide = nn.Sequential(_Mixer(dilation=2), _Mixer())
        self.tail = nn.Conv2d(_CHANNELS, len(BANDS), 1)

    def forward(self, frame: Tensor, change: Tensor, has_neighbour: Tensor) -> Tensor:
        """The map of `yuv420` frames (N, 6, h, w), by `to_log`, as (N, bands, h / 8, w / 8).

        `change` is the frame less an aligned neighbour. Where `has_neighbour` (N, 1, 1, 1) is 0, it is ignored.
        """
        means = torch.cat([frame[:, :4].mean(dim=1, keepdim=True), frame[:, 4:]], dim=1)
        own, changing = (to_log(self.detail_powers(x).sqrt()) for x in (frame, change))
        logs = torch.cat([own, changing * has_neighbour], dim=1)
        colour = functional.avg_pool2d(means, BLOCK).clamp(max=_BRIGHTEST)
        statistics = torch.cat([logs, colour * 3 - 0.5, has_neighbour.expand_as(colour[:, :1])], dim=1)
        x = self.see(frame, means, change, has_neighbour) + self.statistics(statistics)
        out: Tensor = self.tail(self.wide(self.context(self.local(x), logs, colour[:, :1])))
        return out

    def detail_powers(self, frames: Tensor) -> Tensor:
        return detail_powers(frames)

    def see(self, frame: Tensor, means: Tensor, change: Tensor, has_neighbour: Tensor) -> Tensor:
        """The stem's features of the frame's detail and of its change."""
        smooth = functional.interpolate(functional.avg_pool2d(means, 2), scale_factor=2, mode="bilinear")
        detail = [frame[:, :4] - smooth[:, :1], frame[:, 4:] - smooth[:, 1:]]
        pixels = torch.cat([*detail, change * has_neighbour], dim=1) * PIXEL_GAIN
        # A signed logarithm shows faint and heavy noise alike.
        pixels = torch.log(pixels.abs() + 1).copysign(pixels)
        features: Tensor = self.stem(pixels.contiguous(memory_format=torch.channels_last))
        return features
