"""What every form of the cascade shares: patches are refined, again and again, until each is certain enough."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from vdenoise.models.base import Clip, Denoiser, Loss, Result, TrainBatch
from vdenoise.models.cascade.patches import PatchGrid, take_rows
from vdenoise.models.parts import MethodConfig

_TOLERATED_DB = 0.05
_TOLERANT_SHARE = 0.9
_LIKELIHOOD_WEIGHT = 0.25

Matched = TypeVar("Matched")
"""A dataclass of tensors with one or two rows for each patch, after patch matching."""
Work = TypeVar("Work")
"""The same, between iterations."""


@dataclass(frozen=True)
class CascadeConfig(MethodConfig):
    PARTS = ("patch-matching", "flow-refinement", "deformable-alignment")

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


def iteration_loss(
    image: Tensor, log_variance: Tensor, noisy: Tensor, target: Tensor, scale: Tensor, batch: TrainBatch
) -> Tensor:
    """`scale` is the unit of the uncertainty."""
    error = (image - target) / scale[:, :1]
    if batch.objective == "paper":
        # Equation 14. Its norm is not squared.
        norm: Tensor = torch.linalg.vector_norm(error, dim=1, keepdim=True)
        return (norm * torch.exp(-log_variance) + log_variance).mean() / 2
    # Left to the likelihood, the image would neglect the very places where it is worst.
    squares = error.detach().square().mean(dim=1, keepdim=True).clamp(max=4)
    likelihood = squares * torch.exp(-log_variance) + log_variance
    return batch.balanced([image], [noisy], [target]) + _LIKELIHOOD_WEIGHT * likelihood.mean()


def _padded_to_a_power_of_two(rows: Tensor) -> Tensor:
    """cuDNN tunes itself again for every new size of batch, so it is given few. The last row is repeated."""
    size = 1 << (len(rows) - 1).bit_length()
    return torch.cat([rows, rows[-1:].expand(size - len(rows))])


class Cascade(Denoiser, Generic[Matched, Work]):
    name = "cascade"
    config: CascadeConfig
    threshold: Tensor
    patches_at_once: ClassVar[int]
    iteration_decay: ClassVar[float]
    """Equation 15's gamma: how much less each iteration counts in the loss than the next."""

    def __init__(self, config: CascadeConfig) -> None:
        super().__init__(config)
        self.register_buffer("threshold", torch.zeros(()))
        self.strictness = [1.0] * config.iterations
        """For each iteration, how many times below the threshold a patch must be to stop after it."""

    def match_patches(self, clip: Clip, t: int) -> tuple[PatchGrid, Matched, Tensor]:
        """The matched patches of frame t and its two neighbours, and frame t pre-denoised."""
        raise NotImplementedError

    def begin(self, patches: Matched) -> Work:
        raise NotImplementedError

    def iterate(self, work: Work) -> tuple[Tensor, Tensor]:
        """Update `work`. Returns the patches, and their log-variance."""
        raise NotImplementedError

    def frame_loss(self, batch: TrainBatch, t: int) -> Tensor:
        raise NotImplementedError

    def stored_exit_threshold(self) -> float:
        return float(self.threshold)

    def forward(self, clip: Clip, span: range, state: None = None) -> Result:
        result = Result([], maps={"uncertainty": [], "iterations": []})
        for t in span:
            grid, patches, frame = self.match_patches(clip, t)
            count = len(frame) * grid.counts[0] * grid.counts[1]
            groups = torch.arange(count, device=frame.device).split(self.patches_at_once)
            parts = [self._refine_fully(take_rows(patches, group, count), grid) for group in groups]
            image, uncertainty, iterations = (grid.join(torch.cat(pieces)) for pieces in zip(*parts, strict=True))
            result.frames.append(image)
            result.maps["uncertainty"].append(uncertainty)
            result.maps["iterations"].append(iterations)
        return result

    def _refine_fully(self, patches: Matched, grid: PatchGrid) -> tuple[Tensor, Tensor, Tensor]:
        """Each patch's image, variance and number of iterations. A patch that is done leaves the batch."""
        work = self.begin(patches)
        if self.exit_threshold is None:
            for _ in range(self.config.iterations):
                image, log_variance = self.iterate(work)
            return image, log_variance.exp(), torch.full_like(log_variance, self.config.iterations)
        image, log_variance = self.iterate(work)
        images, variances = torch.empty_like(image), torch.empty_like(log_variance)
        iterations = torch.empty_like(variances)
        rows = torch.arange(len(images), device=images.device)
        for iteration, strictness in enumerate(self.strictness, start=1):
            if iteration > 1:
                image, log_variance = self.iterate(work)
            images[rows] = image
            variances[rows] = log_variance.exp()
            iterations[rows] = float(iteration)
            uncertainty = grid.cores(log_variance.exp()).mean(dim=(1, 2, 3))
            unsure = torch.nonzero(uncertainty * strictness >= self.exit_threshold)[:, 0]
            if not len(unsure):
                break
            if torch.backends.cudnn.benchmark:
                unsure = _padded_to_a_power_of_two(unsure)
            if len(unsure) < len(rows):
                work = take_rows(work, unsure, len(rows))
                rows = rows[unsure]
        return images, variances, iterations

    def refinements(self, clip: Clip, t: int) -> Iterator[tuple[PatchGrid, Tensor, Tensor]]:
        """The grid, the patches of frame t and their variances, after each iteration."""
        grid, patches, _ = self.match_patches(clip, t)
        work = self.begin(patches)
        for _ in range(self.config.iterations):
            image, log_variance = self.iterate(work)
            yield grid, image, log_variance.exp()

    def loss(self, batch: TrainBatch) -> Loss:
        return Loss(torch.stack([self.frame_loss(batch, t) for t in batch.span]).mean())

    def iteration_weights(self) -> list[float]:
        """Equation 15."""
        weights = [self.iteration_decay**left for left in reversed(range(self.config.iterations))]
        return [weight / sum(weights) for weight in weights]

    @torch.no_grad()
    def calibrate(self, batches: list[TrainBatch]) -> None:
        """Store the highest threshold that costs nine validation clips in ten no more than a few hundredths of a dB."""
        errors, variances = [], []
        for batch in batches:
            t = len(batch.clip) // 2
            grids, images, uncertainties = zip(*self.refinements(batch.clip, t), strict=True)
            grid, target = grids[0], batch.clean.frames[t]
            # Beyond the frame, a patch repeats the edge's noise as streaks, which each iteration makes worse.
            errors.append(torch.stack([grid.means((grid.join(image) - target).square()) for image in images]))
            variances.append(torch.stack([grid.cores(variance).mean(dim=(1, 2, 3)) for variance in uncertainties]))
        error, variance = torch.stack(errors) + 1e-6, torch.stack(variances)  # clip, iteration, patch
        variance = variance * variance.new_tensor(self.strictness)[:, None]
        self.threshold.zero_()
        for threshold in variance.flatten().sort().values:
            unsure_iterations = (variance >= threshold).long().cumprod(dim=1).sum(dim=1, keepdim=True)
            stop = unsure_iterations.clamp(max=self.config.iterations - 1)
            costs = 10 * (error.gather(1, stop).mean(dim=(1, 2)) / error[:, -1].mean(dim=1)).log10()
            # In a mean, the many clips that have nothing to lose would pay for the busy and noisy ones.
            if costs.quantile(_TOLERANT_SHARE) > _TOLERATED_DB:
                break
            self.threshold.copy_(threshold)
