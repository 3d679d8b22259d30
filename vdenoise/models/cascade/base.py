"""What both forms of the cascade share: flow and picture are refined together, until each patch is certain enough."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn

from vdenoise.models.base import Clip, Denoiser, Result, TrainBatch, balanced_error
from vdenoise.models.cascade.blocks import Reconstruction, pre_denoiser
from vdenoise.models.cascade.patches import Patches, PatchGrid, match, take_rows
from vdenoise.models.flow.pairs import three_planes
from vdenoise.models.flow.raft import Raft, RaftState
from vdenoise.nn.layers import channels_last, conv, expand_like, planar

_TOLERATED_DB = 0.03
_PRE_DENOISER_WEIGHT, _LIKELIHOOD_WEIGHT, _FLOW_WEIGHT = 0.2, 0.25, 0.05


@dataclass(frozen=True)
class CascadeConfig:
    compact: bool = False
    iterations: int = 12
    core: int = 112
    border: int = 8
    search: int = 32
    pre_widths: tuple[int, ...] = (32, 64, 128, 256)
    width: int = 64
    inner: int = 64
    taps: int = 9
    blocks: int = 5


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


class Cascade(Denoiser):
    name = "cascade"
    config: CascadeConfig
    threshold: Tensor
    patches_at_once: ClassVar[int]
    iteration_decay: ClassVar[float]
    """Equation 15's gamma: how much less each iteration counts in the loss than the next."""

    def __init__(self, config: CascadeConfig, *, inputs: int, channels: int, hints: int, outputs: int) -> None:
        super().__init__(config)
        self.pre = pre_denoiser(inputs, channels, config.pre_widths)
        self.raft = Raft(config.compact)
        self.extract = nn.Sequential(
            conv(inputs + channels, config.width), nn.LeakyReLU(0.3), conv(config.width, config.width, 1)
        )
        self.block = Reconstruction(
            config.width, inner=config.inner, taps=config.taps, blocks=config.blocks, hints=hints, outputs=outputs
        )
        self.register_buffer("threshold", torch.zeros(()))
        self.strictness = [1.0] * config.iterations
        """For each iteration, how many times below the threshold a patch must be to stop after it."""

    def scale(self, noise: Tensor) -> Tensor:
        """The unit of the uncertainty."""
        raise NotImplementedError

    def pre_denoise(self, frame: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The frame denoised alone, and the stack of both versions that features are taken from."""
        raise NotImplementedError

    def reconstruct(self, work: Refinement) -> tuple[Tensor, Tensor]:
        """Update `work.features` along `work.flow`. Returns the patches, and their log-variance in units of `scale`."""
        raise NotImplementedError

    def stored_exit_threshold(self) -> float:
        return float(self.threshold)

    def forward(self, clip: Clip, span: range, state: None = None) -> Result:
        result = Result([], maps={"uncertainty": [], "iterations": []})
        for t in span:
            grid, patches, _ = self._match_patches(clip, t)
            count = len(patches.noisy)
            groups = torch.arange(count, device=patches.noisy.device).split(self.patches_at_once)
            parts = [self._refine_fully(take_rows(patches, group, count), grid) for group in groups]
            image, uncertainty, iterations = (grid.join(torch.cat(pieces)) for pieces in zip(*parts, strict=True))
            result.frames.append(image)
            result.maps["uncertainty"].append(uncertainty)
            result.maps["iterations"].append(iterations)
        return result

    def _match_patches(self, clip: Clip, t: int) -> tuple[PatchGrid, Patches, Tensor]:
        """The matched patches of frame t and its two neighbours, and frame t pre-denoised."""
        frame, others = clip.frames[t], [clip.mirrored(t - 1), clip.mirrored(t + 1)]
        grid = PatchGrid.over(frame, self.config.core, self.config.border)
        clean, stacks = {}, {}
        for index in {t, *others}:
            clean[index], stacks[index] = self.pre_denoise(clip.frames[index], clip.noise_at(index))
        planes = {index: three_planes(image.detach(), self.spec.space) for index, image in clean.items()}
        noisy, shifts, starts = grid.cut(frame), [], []
        for other in others:
            start = grid.cut(clip.flow(t, other)) if self.spec.flow else torch.zeros_like(noisy[:, :2])
            shift = match(grid, planes[t], planes[other], start.mean(dim=(2, 3)).round().long(), self.config.search)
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

    def _begin(self, patches: Patches) -> Refinement:
        return Refinement(
            noisy=patches.noisy,
            scale=patches.scale,
            features=self.extract(channels_last(patches.stack)),
            supports=patches.supports,
            support_features=planar(self.extract(channels_last(patches.support_stacks))),
            raft=self.raft.begin(torch.cat([patches.planes] * 2), patches.support_planes, patches.start),
            flow=patches.start,
        )

    def _iterate(self, work: Refinement) -> tuple[Tensor, Tensor]:
        work.flow = self.raft.refine(work.raft)
        return self.reconstruct(work)

    def _refine_fully(self, patches: Patches, grid: PatchGrid) -> tuple[Tensor, Tensor, Tensor]:
        """Each patch's image, variance and number of iterations. A patch that is done leaves the batch."""
        work = self._begin(patches)
        if self.exit_threshold is None:
            for _ in range(self.config.iterations):
                image, log_variance = self._iterate(work)
            return image, log_variance.exp(), torch.full_like(log_variance, self.config.iterations)
        images, variances = torch.empty_like(work.noisy), torch.empty_like(work.noisy[:, :1])
        iterations, rows = torch.empty_like(variances), torch.arange(len(images), device=images.device)
        for iteration, strictness in enumerate(self.strictness, start=1):
            image, log_variance = self._iterate(work)
            images[rows], variances[rows], iterations[rows] = image, log_variance.exp(), float(iteration)
            uncertainty = grid.cores(log_variance.exp()).mean(dim=(1, 2, 3))
            unsure = torch.nonzero(uncertainty * strictness >= self.exit_threshold)[:, 0]
            if not len(unsure):
                break
            if len(unsure) < len(rows):
                work, rows = take_rows(work, unsure, len(rows)), rows[unsure]
        return images, variances, iterations

    def refinements(self, clip: Clip, t: int) -> Iterator[tuple[PatchGrid, Tensor, Tensor]]:
        """The grid, the patches of frame t and their variances, after each iteration."""
        grid, patches, _ = self._match_patches(clip, t)
        work = self._begin(patches)
        for _ in range(self.config.iterations):
            image, log_variance = self._iterate(work)
            yield grid, image, log_variance.exp()

    def loss(self, batch: TrainBatch) -> Tensor:
        return torch.stack([self._frame_loss(batch, t) for t in batch.span]).mean()

    def _frame_loss(self, batch: TrainBatch, t: int) -> Tensor:
        """Equations 14 and 15, and what the paper gets from pretraining its pre-denoiser and its flow."""
        grid, patches, pre_denoised = self._match_patches(batch.clip, t)
        target, work = grid.cut(batch.clean.frames[t]), self._begin(patches)
        clean_flows = [grid.cut(batch.clean.flow(t, batch.clip.mirrored(t + step))) for step in (-1, 1)]
        true_flow = torch.cat(clean_flows) - patches.shift
        weights = [self.iteration_decay**left for left in reversed(range(self.config.iterations))]
        total = _PRE_DENOISER_WEIGHT * balanced_error([pre_denoised], [batch.clean.frames[t]])
        for weight in weights:
            image, log_variance = self._iterate(work)
            error = ((image - target) / work.scale[:, :1]).square().mean(dim=1, keepdim=True)
            if batch.objective == "paper":
                term = (error * torch.exp(-log_variance) + log_variance).mean() / 2
            else:
                # Left to the likelihood, the image would neglect the very places where it is worst.
                likelihood = error.detach().clamp(max=4) * torch.exp(-log_variance) + log_variance
                term = balanced_error([image], [target]) + _LIKELIHOOD_WEIGHT * likelihood.mean()
            if batch.teach_flow:
                term = term + _FLOW_WEIGHT * (work.flow - true_flow).abs().mean()
            total = total + weight / sum(weights) * term
        return total

    @torch.no_grad()
    def calibrate(self, batches: list[TrainBatch]) -> None:
        """Store the highest threshold that costs the validation clips no more than a few hundredths of a dB."""
        errors, variances = [], []
        for batch in batches:
            t = len(batch.clip) // 2
            grids, images, uncertainties = zip(*self.refinements(batch.clip, t), strict=True)
            cores, target = grids[0].cores, grids[0].cut(batch.clean.frames[t])
            errors.append(torch.stack([cores(image - target).square().mean(dim=(1, 2, 3)) for image in images]))
            variances.append(torch.stack([cores(variance).mean(dim=(1, 2, 3)) for variance in uncertainties]))
        error, variance = torch.stack(errors) + 1e-6, torch.stack(variances)  # clip, iteration, patch
        variance = variance * variance.new_tensor(self.strictness)[:, None]
        self.threshold.zero_()
        for threshold in variance.flatten().sort().values:
            unsure_iterations = (variance >= threshold).long().cumprod(dim=1).sum(dim=1, keepdim=True)
            stop = unsure_iterations.clamp(max=self.config.iterations - 1)
            cost = 10 * (error.gather(1, stop).mean(dim=(1, 2)) / error[:, -1].mean(dim=1)).log10().mean()
            if cost > _TOLERATED_DB:
                break
            self.threshold.copy_(threshold)
