"""A noise level that was learned from one video, and takes the place of the measurement."""

from __future__ import annotations

from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from vdenoise.media.spaces import Space
from vdenoise.nn.whitening import rgb_sigma
from vdenoise.noise.profile import BANDS, NoiseProfile
from vdenoise.tensors.filters import blur

Kind = Literal["sigma", "levels", "map"]
LEVELS = 8


class TunedNoise(nn.Module):
    """One sigma, one for each of eight brightnesses, or a map of `size` that is stretched over the frame."""

    colour: Tensor
    """The profile at a sigma of one: only the level is tuned, not the spectrum."""

    def __init__(self, kind: Kind, space: Space, size: tuple[int, int] = (1, 1), bands: int = len(BANDS)) -> None:
        super().__init__()
        self.kind, self.space, self.size = kind, space, size
        self.log_sigma = nn.Parameter(torch.zeros({"sigma": (1,), "levels": (LEVELS,), "map": (1, 1, *size)}[kind]))
        self.register_buffer("colour", torch.zeros(1, bands, 1, 1))

    @torch.no_grad()
    def start_from(self, profile: NoiseProfile, *, mean_luma: bool = False) -> TunedNoise:
        """`mean_luma` is as in `NoiseProfile.white`, so that sigma means the same for every kind of picture."""
        bands, unit = (
            torch.from_numpy(p.bands)[None, :, None, None]
            for p in (profile, NoiseProfile.white(1, mean_luma=mean_luma))
        )
        sigma = rgb_sigma(bands + 1e-4) / rgb_sigma(unit)
        self.log_sigma.fill_(float(sigma.log()))
        self.colour.copy_((bands + 1e-4) / sigma)
        return self

    def forward(self, frame: Tensor, window: tuple[int, ...] | None = None) -> Tensor:
        """The noise input for a frame, or for a crop of one; `window` is then (top, left, full height, full width)."""
        if self.kind == "sigma":
            return self.colour * self.log_sigma.exp()
        if self.kind == "levels":
            brightness = blur(frame[:, : 3 if self.space == "rgb" else 4].mean(dim=1, keepdim=True))
            return self.colour * self.log_sigma.exp()[(brightness * LEVELS).long().clamp(0, LEVELS - 1)]
        height, width = frame.shape[-2:]
        top, left, *full = window or (0, 0, height, width)
        stretched = functional.interpolate(self.log_sigma, full, mode="bilinear")
        return self.colour * stretched[..., top : top + height, left : left + width].exp()

    def total_variation(self) -> Tensor:
        """The mean step between neighbours of the map; zero for the other kinds."""
        steps = [self.log_sigma.diff(dim=axis).abs().sum() for axis in (2, 3) if self.kind == "map"]
        return sum(steps, self.log_sigma.new_zeros(())) / self.log_sigma.numel()
