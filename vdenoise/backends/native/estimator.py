"""The noise estimator, with its layers that work on every pixel in the native kernels."""

from __future__ import annotations

from functools import cached_property

import cv2
import numpy as np
import torch
from torch import Tensor, nn

from vdenoise.native.conv import Grid, NativeConv, Term
from vdenoise.native.library import run
from vdenoise.noise.bands import BLOCK, DETAILS
from vdenoise.noise.estimator import PIXEL_GAIN, NoiseEstimator

_COLOUR_OF_CHANNEL = (0, 0, 0, 0, 1, 2)


class NativeEstimator(NoiseEstimator):
    """For one frame at a time, of weights that no longer change."""

    def detail_powers(self, frames: Tensor) -> Tensor:
        _, _, height, width = frames.shape
        powers = np.empty((DETAILS, height // BLOCK, width // BLOCK), np.float32)
        run("detail_powers", height // BLOCK, frames[0].contiguous().numpy(), powers, width)
        return torch.from_numpy(powers)[None]

    @cached_property
    def _native_stem(self) -> list[NativeConv]:
        layers = [layer for layer in self.stem if isinstance(layer, nn.Conv2d)]
        weights = [[parameter.detach().numpy() for parameter in layer.parameters()] for layer in layers]
        return [
            NativeConv([Term(weight, stride=2)], bias, slope=slope)
            for (weight, bias), slope in zip(weights, (0, 0, 1), strict=True)
        ]

    def see(self, frame: Tensor, means: Tensor, change: Tensor, has_neighbour: Tensor) -> Tensor:
        _, channels, height, width = frame.shape
        halved = (cv2.resize(mean, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA) for mean in means[0].numpy())
        smooth = [cv2.resize(half, (width, height)) for half in halved]
        grid = Grid(2 * channels, height, width)
        for channel, (own, changing) in enumerate(
            zip(frame[0].contiguous().numpy(), change[0].contiguous().numpy(), strict=True)
        ):
            base = smooth[_COLOUR_OF_CHANNEL[channel]]
            gain = PIXEL_GAIN * float(has_neighbour)
            run("signed_log", height, own, base, PIXEL_GAIN, grid.fields, channel, width)
            run("signed_log", height, changing, None, gain, grid.fields, channels + channel, width)
        for layer in self._native_stem:
            grid = layer(grid)
        return torch.from_numpy(grid.planes)[None].contiguous(memory_format=torch.channels_last)
