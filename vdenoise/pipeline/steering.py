"""The user's say in the noise map: sampled noise raises it, and a strength above 1 tells the network of more."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from vdenoise.backends.torch_backend import TorchBackend
from vdenoise.media.picture import Array
from vdenoise.media.spaces import Space
from vdenoise.noise.maps import block_side
from vdenoise.noise.profile import BANDS, IS_CHROMA
from vdenoise.options import Options
from vdenoise.options.values import SampledNoise
from vdenoise.pipeline.frames import AlignedFrame, DistinctFrame, MeasuredFrame, NoiseMap
from vdenoise.pipeline.strength import shadow_factor
from vdenoise.tensors.constants import by_channel, constant
from vdenoise.tensors.packing import half_luma

_MAX_GAIN = 2.0
_IS_COARSE = [name.endswith(("coarse", "broad")) for name in BANDS]
_BRIGHTNESS_STEPS = 64


def _levels_by_brightness(samples: tuple[SampledNoise, ...]) -> Array:
    """(steps, bands), from black to white. The bands that a sample lacks are zero."""
    ordered = sorted(samples, key=lambda sample: sample.brightness)
    steps = np.linspace(0, 255, _BRIGHTNESS_STEPS)
    known = [sample.brightness for sample in ordered]
    bands = np.array([np.interp(steps, known, band) for band in zip(*(s.bands for s in ordered), strict=True)]).T
    return np.pad(bands / 255, ((0, 0), (0, len(BANDS) - bands.shape[1])))


@dataclass(frozen=True)
class Steering:
    options: Options
    space: Space
    backend: TorchBackend

    def _brightness(self, frame: DistinctFrame | AlignedFrame) -> Tensor:
        """Of each block of a noise map, in the range that the network sees."""
        luma = half_luma(frame.pixels.packed, self.space, self.backend.ops)
        return functional.avg_pool2d(luma, block_side("yuv420"), ceil_mode=True)

    def with_samples(self, measured: MeasuredFrame) -> MeasuredFrame:
        if not self.options.sampled_noise:
            return measured
        levels = self.raised(measured.noise.levels, measured.frame)
        return replace(measured, noise=NoiseMap(levels, self.backend.transfers.download(levels)))

    def raised(self, levels: Tensor, frame: DistinctFrame | AlignedFrame) -> Tensor:
        """In each band, the larger of `levels` and what was sampled at that brightness."""
        if not self.options.sampled_noise:
            return levels
        transform = frame.source.transform
        brightness = (self._brightness(frame)[:, 0] - transform.offset) / transform.gain
        step = (brightness.clamp(0, 1) * (_BRIGHTNESS_STEPS - 1)).round().long()
        sampled = constant(levels.device, _levels_by_brightness, self.options.sampled_noise)[step].permute(0, 3, 1, 2)
        if levels.shape[2:] != (1, 1):
            sampled = self.backend.ops.resize_map(sampled.contiguous(), levels.shape[2:])
        return torch.maximum(levels, sampled[:, : levels.shape[1]] * transform.gain).contiguous()

    def given(self, levels: Tensor, frame: DistinctFrame | AlignedFrame) -> Tensor:
        """The map that the network is given. It trusts its own eyes too, and so answers less and less to more."""
        options = self.options
        strengths = [
            (options.colour_strength if is_chroma else options.strength)
            * (max(1, options.coarse_strength) if is_coarse else 1)
            for is_chroma, is_coarse in zip(IS_CHROMA, _IS_COARSE, strict=True)
        ]
        if max(strengths) * max(1, options.shadow_strength) <= 1:
            return levels
        strength = by_channel(levels, *strengths[: levels.shape[1]])
        if options.shadow_strength > 1:
            factor = shadow_factor(self._brightness(frame), options.shadow_strength)
            strength = strength * (
                factor if levels.shape[2:] == (1, 1) else self.backend.ops.resize_map(factor, levels.shape[2:])
            )
        return levels * strength.sqrt().clamp(1, _MAX_GAIN)
