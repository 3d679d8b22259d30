"""The cascade with RAFT and deformable convolution on features, as in the paper."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from vdenoise.models.base import Clip, TrainBatch
from vdenoise.models.cascade.base import Cascade, CascadeConfig, iteration_loss
from vdenoise.models.cascade.blocks import Reconstruction, pre_denoiser
from vdenoise.models.cascade.patches import PatchGrid, match
from vdenoise.models.flow.pairs import three_planes
from vdenoise.models.flow.raft import Raft, RaftState
from vdenoise.models.objective import balanced_error
from vdenoise.nn.layers import channels_last, conv, expand_like, planar

_PRE_DENOISER_WEIGHT = 0.2
_FLOW_WEIGHT = 0.05


@dataclass(frozen=True)
class Patches:
    """A frame's patches, one in each row, and those that match them: the previous frame's rows, then the next's."""

    noisy: Tensor
    scale: Tensor
    stack: Tensor
    """What features are taken from."""
    planes: Tensor
    """What flow is estimated on."""
    supports: Tensor
    support_stacks: Tensor
    support_planes: Tensor
    shift: Tensor
    """How far patch matching moved each support."""
    start: Tensor
    """The flow that is left after that, as far as it is known."""


@dataclass
class Refinement:
    """The unfinished patches between iterations. What is of the neighbours has two rows for each patch."""

    noisy: Tensor
    scale: Tensor
    features: Tensor
    supports: Tensor
    support_features: Tensor
    raft: RaftState
    flow: Tensor


class RaftCascade(Cascade[Patches, Refinement]):
    def __init__(self, config: CascadeConfig, *, inputs: int, channels: int, hints: int, outputs: int) -> None:
        super().__init__(config)
        self.pre = pre_denoiser(inputs, channels, config.pre_widths)
        self.raft = Raft(config.compact)
        self.extract = nn.Sequential(
            conv(inputs + channels, config.width), nn.LeakyReLU(0.3), conv(config.width, config.width, 1)
        )
        self.block = Reconstruction(config, hints=hints, outputs=outputs)

    def scale(self, noise: Tensor) -> Tensor:
        """The unit of the uncertainty."""
        raise NotImplementedError

    def pre_denoise(self, frame: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The frame denoised alone, and the stack of both versions that features are taken from."""
        raise NotImplementedError

    def reconstruct(self, work: Refinement) -> tuple[Tensor, Tensor]:
        """Update `work.features` along `work.flow`. Returns the patches, and their log-variance in units of `scale`."""
        raise NotImplementedError

    def match_patches(self, clip: Clip, t: int) -> tuple[PatchGrid, Patches, Tensor]:
        """The matched patches of frame t and its two neighbours, and frame t pre-denoised."""
        frame = clip.frames[t]
        others = [clip.mirrored(t - 1), clip.mirrored(t + 1)]
        grid = PatchGrid.over(frame, self.config.core, self.config.border)
        clean, stacks = {}, {}
        for index in {t, *others}:
            clean[index], stacks[index] = self.pre_denoise(clip.frames[index], clip.noise_at(index))
        planes = {index: three_planes(image.detach(), self.spec.space) for index, image in clean.items()}
        noisy = grid.cut(frame)
        shifts = []
        starts = []
        for other in others:
            start = grid.cut(clip.flow(t, other)) if self.spec.flow else torch.zeros_like(noisy[:, :2])
            guess = shift = start.mean(dim=(2, 3)).round().long()
            if self.config.has("patch-matching"):
                shift = match(grid, planes[t], planes[other], guess, self.config.search)
            shifts.append(shift)
            starts.append(start - shift[:, :, None, None] if self.spec.flow else start)

        def of_neighbours(images: dict[int, Tensor] | list[Tensor]) -> Tensor:
            return torch.cat([grid.cut(images[other], shift) for other, shift in zip(others, shifts, strict=True)])

        patches = Patches(
            noisy=noisy,
            scale=grid.cut(expand_like(self.scale(clip.noise_at(t)), frame)),
            stack=grid.cut(stacks[t]),
            planes=grid.cut(planes[t]),
            supports=of_neighbours(clip.frames),
            support_stacks=of_neighbours(stacks),
            support_planes=of_neighbours(planes),
            shift=torch.cat(shifts)[:, :, None, None].float(),
            start=torch.cat(starts),
        )
        return grid, patches, clean[t]

    def begin(self, patches: Patches) -> Refinement:
        return Refinement(
            noisy=patches.noisy,
            scale=patches.scale,
            features=self.extract(channels_last(patches.stack)),
            supports=patches.supports,
            support_features=planar(self.extract(channels_last(patches.support_stacks))),
            raft=self.raft.begin(torch.cat([patches.planes] * 2), patches.support_planes, patches.start),
            flow=patches.start,
        )

    def iterate(self, work: Refinement) -> tuple[Tensor, Tensor]:
        if self.config.has("flow-refinement"):
            work.flow = self.raft.refine(work.raft)
        return self.reconstruct(work)

    def frame_loss(self, batch: TrainBatch, t: int) -> Tensor:
        """With what the paper gets from pretraining its pre-denoiser and its flow."""
        grid, patches, pre_denoised = self.match_patches(batch.clip, t)
        target = grid.cut(batch.clean.frames[t])
        work = self.begin(patches)
        clean_flows = [grid.cut(batch.clean.flow(t, batch.clip.mirrored(t + step))) for step in (-1, 1)]
        true_flow = torch.cat(clean_flows) - patches.shift
        total = _PRE_DENOISER_WEIGHT * balanced_error([pre_denoised], [batch.clean.frames[t]])
        for weight in self.iteration_weights():
            term = iteration_loss(*self.iterate(work), work.noisy, target, work.scale, batch)
            if batch.teach_flow:
                term = term + _FLOW_WEIGHT * (work.flow - true_flow).abs().mean()
            total = total + weight * term
        return total
