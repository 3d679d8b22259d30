"""IVDNet: align five frames, split what they share from their noise, and run back without the noise."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn import functional

from vdenoise.models.base import Clip, Denoiser, Lesson, Result, Spec, State, balanced_error
from vdenoise.models.flow.pairs import Flows, estimate, flow_error
from vdenoise.models.flow.spynet import MotionRefiner, SpyNet
from vdenoise.models.ivdnet.coupling import NEIGHBOURS, CouplingStack
from vdenoise.models.layers import conv, spread
from vdenoise.models.whitening import DESCRIPTION, Whitened, describe, halve, merge, noise_scale, rgb_sigma, squash
from vdenoise.motion.warp import warp_frame

_OFFSETS = (-2, -1, 1, 2)
_LATENT_DEVIATION = 0.05
_PERCEPTUAL_WEIGHT = 0.5


@dataclass(frozen=True)
class IvdConfig:
    compact: bool = False
    """Work on whitened 4:2:0, whose packing is the pixel unshuffle, and start from DIS flow."""
    couplings: int = 8
    growth: int = 32
    kernels: tuple[int, ...] = (3, 3, 3, 3, 3)
    refiner_width: int = 64


def _neighbours(clip: Clip, t: int) -> list[int]:
    """Missing frames are stood in for by others, never by frame t: a copy of its noise would pass for picture."""
    choices = ((t + offset, t - offset, t + 1, t - 1, t) for offset in _OFFSETS)
    return [next(index for index in choice if 0 <= index < len(clip)) for choice in choices]


class IvdNet(Denoiser):
    name = "ivdnet"
    summary = "invertible network that splits five frames into picture and noise"
    configs: ClassVar = {
        "compact": IvdConfig(compact=True, growth=8, kernels=(3, 3, 1, 1, 1), refiner_width=8),
        "paper": IvdConfig(),
    }
    config: IvdConfig

    def __init__(self, config: IvdConfig) -> None:
        super().__init__(config)
        self.spec = Spec(
            "yuv420" if config.compact else "rgb",
            past=2,
            future=2,
            multiple=4,
            margin=32 if config.compact else 96,
            floats_per_position=500 if config.compact else 400,
            flow="quick" if config.compact else None,
            noise="profile" if config.compact else "eigenvalue",
        )
        self.spynet, self.refiner = SpyNet(config.compact), MotionRefiner(config.refiner_width)
        channels, condition = (6, 2) if config.compact else (12, 1)
        self.couplings = CouplingStack(config.couplings, channels, condition, config.growth, config.kernels)
        if config.compact:
            self.condition = conv(DESCRIPTION + 1 + NEIGHBOURS, condition + NEIGHBOURS, 1)

    def forward(self, clip: Clip, span: range, state: State) -> Result:
        return Result([self._denoise(clip, t, self._flows(clip, t)) for t in span])

    def _flows(self, clip: Clip, t: int) -> Flows:
        """Frame alignment and motion refinement."""
        pairs = list(dict.fromkeys((t, other) for other in _neighbours(clip, t)))
        flows = estimate(self.spynet, clip, pairs, self.spec)
        return dict(zip(pairs, self.refiner(torch.cat(list(flows.values()))).chunk(len(pairs)), strict=True))

    def _denoise(self, clip: Clip, t: int, flows: Flows) -> Tensor:
        frame, others = clip.frames[t], _neighbours(clip, t)
        aligned = [warp_frame(clip.frames[other], flows[t, other], self.spec.space) for other in others]
        if self.config.compact:
            return self._denoise_whitened(Whitened(frame, aligned, noise_scale(clip.noise, "yuv420")), clip.noise)
        common, noise = functional.pixel_unshuffle(frame, 2), functional.pixel_unshuffle(torch.cat(aligned, dim=1), 2)
        common, noise = self._round_trip(common, noise, spread(halve(rgb_sigma(clip.noise)), common))
        return functional.pixel_shuffle(
            (common + noise.unflatten(1, (NEIGHBOURS, -1)).sum(dim=1)) / (1 + NEIGHBOURS), 2
        )

    def _denoise_whitened(self, seen: Whitened, noise: Tensor) -> Tensor:
        # The branches start as the gated mean of the five frames, and each neighbour's departure from it.
        mismatches = torch.cat(seen.mismatches, dim=1)
        told = self.condition(
            torch.cat([spread(describe(noise), seen.frame), seen.means[:, :1], 2 * mismatches], dim=1)
        )
        condition, gates = told.float().split([2, NEIGHBOURS], dim=1)
        merged = merge(seen.differences, gates - 4 * functional.relu(mismatches - 0.25))
        start = squash(seen.detail + merged)
        departures = squash(torch.cat([difference - merged for difference in seen.differences], dim=1), 4)
        common, departures = self._round_trip(start, departures, condition)
        average = common + departures.unflatten(1, (NEIGHBOURS, -1)).sum(dim=1) / (1 + NEIGHBOURS)
        return torch.addcmul(seen.frame, merged + average - start, seen.scale)

    def _round_trip(self, common: Tensor, noise: Tensor, condition: Tensor) -> tuple[Tensor, Tensor]:
        common, noise = self.couplings(common, noise, condition)
        latent = torch.randn_like(noise) * _LATENT_DEVIATION if self.training else torch.zeros_like(noise)
        restored: tuple[Tensor, Tensor] = self.couplings(common, latent, condition, inverse=True)
        return restored

    def loss(self, lesson: Lesson) -> Tensor:
        flows = {t: self._flows(lesson.clip, t) for t in lesson.span}
        frames = [self._denoise(lesson.clip, t, flows[t]) for t in lesson.span]
        taught = flow_error({pair: flow for each in flows.values() for pair, flow in each.items()}, lesson)
        if lesson.objective != "paper":
            return balanced_error(frames, lesson.targets) + taught
        result, target = torch.cat(frames), torch.cat(lesson.targets)
        perceptual = _PERCEPTUAL_WEIGHT * lesson.perceptual(result, target) if lesson.perceptual else 0.0
        return (result - target).abs().mean() + perceptual + taught

    def learning_rate_scale(self, part: str, lesson: Lesson) -> float:
        return 0.2 if self.config.compact and part in ("spynet", "refiner") else 1.0
