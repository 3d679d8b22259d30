"""IVDNet with a flow network: align five frames, split them into picture and noise, and run back without it."""

from __future__ import annotations

import torch
from torch import Tensor

from vdenoise.models.base import Clip, Denoiser, Loss, Result, TrainBatch
from vdenoise.models.flow.pairs import Flows, estimate, flow_error
from vdenoise.models.flow.spynet import MotionRefiner, SpyNet
from vdenoise.models.ivdnet.config import IvdConfig
from vdenoise.models.ivdnet.coupling import CouplingStack
from vdenoise.tensors.warp import warp_frame

_OFFSETS = (-2, -1, 1, 2)
_LATENT_SIGMA = 0.05
_PERCEPTUAL_WEIGHT = 0.5


def noise_latent(like: Tensor, training: bool) -> Tensor:
    """What the reverse pass gets in the place of the noise."""
    return torch.randn_like(like) * _LATENT_SIGMA if training else torch.zeros_like(like)


def paper_error(frames: list[Tensor], batch: TrainBatch) -> Tensor:
    """Equation 11."""
    result, target = torch.cat(frames), torch.cat(batch.targets)
    perceptual = _PERCEPTUAL_WEIGHT * batch.perceptual(result, target) if batch.perceptual else 0.0
    return (result - target).abs().mean() + perceptual


def _neighbours(clip: Clip, t: int) -> list[int]:
    """Missing frames are stood in for by others, never by frame t: a copy of its noise would pass for picture."""
    choices = ((t + offset, t - offset, t + 1, t - 1, t) for offset in _OFFSETS)
    return [next(index for index in choice if 0 <= index < len(clip)) for choice in choices]


class IvdNet(Denoiser):
    name = "ivdnet"
    config: IvdConfig
    spynet: SpyNet
    refiner: MotionRefiner
    couplings: CouplingStack

    def denoise_aligned(self, frame: Tensor, neighbours: list[Tensor], noise: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, clip: Clip, span: range, state: None = None) -> Result:
        return Result([self._denoise(clip, t, self._flows(clip, t)) for t in span])

    def _flows(self, clip: Clip, t: int) -> Flows:
        """Frame alignment and motion refinement."""
        pairs = list(dict.fromkeys((t, other) for other in _neighbours(clip, t)))
        if not self.config.has("alignment"):
            return dict.fromkeys(pairs, torch.zeros_like(clip.frames[t][:, :2]))
        flows = estimate(self.spynet, clip, pairs, self.spec)
        if not self.config.has("motion-refiner"):
            return flows
        return dict(zip(pairs, self.refiner(torch.cat(list(flows.values()))).chunk(len(pairs)), strict=True))

    def _denoise(self, clip: Clip, t: int, flows: Flows) -> Tensor:
        aligned = [warp_frame(clip.frames[other], flows[t, other], self.spec.space) for other in _neighbours(clip, t)]
        return self.denoise_aligned(clip.frames[t], aligned, clip.noise_at(t))

    def round_trip(self, common: Tensor, noise: Tensor, condition: Tensor) -> tuple[Tensor, Tensor]:
        """Forwards through the couplings, then backwards with the noise's latent replaced."""
        if not self.config.has("noise-map"):
            condition = torch.zeros_like(condition)
        common, noise = self.couplings(common, noise, condition)
        latent = noise_latent(noise, self.training)
        restored: tuple[Tensor, Tensor] = self.couplings(common, latent, condition, inverse=True)
        return restored

    def loss(self, batch: TrainBatch) -> Loss:
        flows = {t: self._flows(batch.clip, t) for t in batch.span}
        frames = [self._denoise(batch.clip, t, flows[t]) for t in batch.span]
        flow_loss = flow_error({pair: flow for each in flows.values() for pair, flow in each.items()}, batch)
        error = paper_error(frames, batch) if batch.objective == "paper" else batch.error(frames)
        return Loss(error + flow_loss)
