"""The cascade: flow and picture are refined together, patch by patch, until each patch is certain enough."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn

from vdenoise.models.base import Clip, Denoiser, Lesson, Result, Spec, State, balanced_error
from vdenoise.models.cascade.blocks import Reconstruction, pre_denoiser
from vdenoise.models.cascade.patches import PatchGrid, match
from vdenoise.models.flow.pairs import three_planes
from vdenoise.models.flow.raft import Raft
from vdenoise.models.layers import channels_last, conv, planar, spread
from vdenoise.models.whitening import DESCRIPTION, Whitened, describe, noise_scale, squash
from vdenoise.motion.warp import warp_frame

_TOLERATED_DB = 0.03

Work = dict[str, Tensor]
"""Tensors with one row for each unfinished patch, or two (the previous frame's rows, then the next's)."""


@dataclass(frozen=True)
class CascadeConfig:
    compact: bool = False
    """Work on whitened 4:2:0, start from DIS flow, and give uncertainty relative to the noise's variance."""
    iterations: int = 12
    core: int = 112
    border: int = 8
    search: int = 32
    pre_widths: tuple[int, ...] = (32, 64, 128, 256)
    width: int = 64
    inner: int = 64
    taps: int = 9
    blocks: int = 5


class Cascade(Denoiser):
    name = "cascade"
    summary = "refines flow and picture together, and stops early where it is certain"
    configs: ClassVar = {
        "compact": CascadeConfig(
            True, 6, core=48, search=2, pre_widths=(8, 16, 32), width=16, inner=8, taps=1, blocks=1
        ),
        "paper": CascadeConfig(),
    }
    config: CascadeConfig
    threshold: Tensor

    def __init__(self, config: CascadeConfig) -> None:
        super().__init__(config)
        self.spec = Spec(
            "yuv420" if config.compact else "rgb",
            past=1,
            future=1,
            multiple=16,
            margin=config.core,
            floats_per_position=200 + 6 * config.pre_widths[0],
            flow="quick" if config.compact else None,
            patch_grid=config.core,
            uncertainty=True,
        )
        inputs, channels = (7 + DESCRIPTION, 6) if config.compact else (3, 3)
        self.pre = pre_denoiser(inputs, channels, config.pre_widths)
        self.raft = Raft(config.compact)
        self.extract = nn.Sequential(
            conv(inputs + channels, config.width), nn.LeakyReLU(0.3), conv(config.width, config.width, 1)
        )
        given, outputs = (14, 8) if config.compact else (0, 3)
        self.block = Reconstruction(config.width, config.inner, config.taps, config.blocks, given, outputs)
        self.register_buffer("threshold", torch.zeros(()))
        # Heavy noise leaves the least uncertainty relative to itself, yet gains most from a second iteration.
        self.strictness = [10.0 if config.compact else 1.0] + [1.0] * (config.iterations - 1)

    def stored_exit_threshold(self) -> float:
        return float(self.threshold)

    def forward(self, clip: Clip, span: range, state: State) -> Result:
        result = Result([], maps={"uncertainty": [], "iterations": []})
        for t in span:
            grid, patches, _ = self._prepare(clip, t)
            count = len(patches["noisy"])
            groups = torch.arange(count, device=patches["noisy"].device).split(18 if self.config.compact else 8)
            parts = [self._finish(_select(patches, group, count), grid) for group in groups]
            image, uncertainty, iterations = (grid.join(torch.cat(pieces)) for pieces in zip(*parts, strict=True))
            result.frames.append(image)
            result.maps["uncertainty"].append(uncertainty)
            result.maps["iterations"].append(iterations)
        return result

    def _scale(self, noise: Tensor) -> Tensor:
        return noise_scale(noise, "yuv420") if self.config.compact else torch.ones_like(noise[:, :1])

    def _pre_denoise(self, frame: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The frame denoised alone, and the stack of both versions that features are taken from."""
        if not self.config.compact:
            clean = frame + self.pre(channels_last(frame))
            return clean, torch.cat([frame, clean], dim=1)
        seen = Whitened(frame, [], self._scale(noise))
        view = channels_last(seen.views()[0], spread(describe(noise), frame))
        change = self.pre(view)
        return seen.answer(change), channels_last(view, squash(change))

    def _prepare(self, clip: Clip, t: int) -> tuple[PatchGrid, Work, Tensor]:
        """The matched patches of frame t and its two neighbours, and frame t pre-denoised."""
        frame, space, others = clip.frames[t], self.spec.space, [clip.mirrored(t - 1), clip.mirrored(t + 1)]
        grid = PatchGrid.over(frame, self.config.core, self.config.border)
        pre = {index: self._pre_denoise(clip.frames[index], clip.noise) for index in {t, *others}}
        planes = {index: three_planes(clean.detach(), space) for index, (clean, _) in pre.items()}
        work = {"noisy": grid.cut(frame), "stack": grid.cut(pre[t][1]), "planes": grid.cut(planes[t])}
        work["scale"] = grid.cut(spread(self._scale(clip.noise), frame))
        sides = []
        for other in others:
            start = grid.cut(clip.flow(t, other)) if self.spec.flow else torch.zeros_like(work["noisy"][:, :2])
            shift = match(grid, planes[t], planes[other], start.mean(dim=(2, 3)).round().long(), self.config.search)
            side = {"shift": shift[:, :, None, None].float()}
            side["start"] = start - side["shift"] if self.spec.flow else start
            sources = {"supports": clip.frames[other], "support_stacks": pre[other][1], "support_planes": planes[other]}
            sides.append(side | {name: grid.cut(source, shift) for name, source in sources.items()})
        return grid, work | {name: torch.cat([side[name] for side in sides]) for name in sides[0]}, pre[t][0]

    def _begin(self, work: Work) -> Work:
        features = {"features": self.extract(channels_last(work["stack"]))}
        features["support_features"] = planar(self.extract(channels_last(work["support_stacks"])))
        flow = self.raft.begin(torch.cat([work["planes"]] * 2), work["support_planes"], work["start"])
        return {name: work[name] for name in ("noisy", "scale", "supports", "shift")} | features | flow

    def _iterate(self, work: Work) -> tuple[Tensor, Tensor]:
        """Refine `work` once. Returns the patches and the log of their variance, in units of `scale`."""
        flows = work["flow"] = self.raft.refine(work)
        seen = None
        if self.config.compact:
            seen = Whitened(
                work["noisy"], list(warp_frame(work["supports"], flows.detach(), "yuv420").chunk(2)), work["scale"]
            )
        given = [channels_last(*seen.views()[1:])] if seen else []
        work["features"], out, log_variance = self.block(work["features"], work["support_features"], flows, given)
        return (seen.answer(out), log_variance - 2) if seen else (work["noisy"] + out, log_variance - 6)

    def _finish(self, work: Work, grid: PatchGrid) -> tuple[Tensor, Tensor, Tensor]:
        """Each patch's image, variance and number of iterations. A patch that is done leaves the batch."""
        work = self._begin(work)
        if self.exit_threshold is None:
            for _ in range(self.config.iterations):
                image, log_variance = self._iterate(work)
            return image, log_variance.exp(), torch.full_like(log_variance, self.config.iterations)
        images, variances = torch.empty_like(work["noisy"]), torch.empty_like(work["noisy"][:, :1])
        iterations, rows = torch.empty_like(variances), torch.arange(len(images), device=images.device)
        for iteration, strictness in enumerate(self.strictness, start=1):
            image, log_variance = self._iterate(work)
            images[rows], variances[rows], iterations[rows] = image, log_variance.exp(), float(iteration)
            uncertainty = grid.cores(log_variance.exp()).mean(dim=(1, 2, 3))
            unsure = torch.nonzero(uncertainty * strictness >= self.exit_threshold)[:, 0]
            if not len(unsure):
                break
            if len(unsure) < len(rows):
                work, rows = _select(work, unsure, len(rows)), rows[unsure]
        return images, variances, iterations

    def refinements(self, clip: Clip, t: int) -> Iterator[tuple[PatchGrid, Tensor, Tensor]]:
        """The grid, the patches of frame t and their variances, after each iteration."""
        grid, work, _ = self._prepare(clip, t)
        work = self._begin(work)
        for _ in range(self.config.iterations):
            image, log_variance = self._iterate(work)
            yield grid, image, log_variance.exp()

    def loss(self, lesson: Lesson) -> Tensor:
        return torch.stack([self._frame_loss(lesson, t) for t in lesson.span]).mean()

    def _frame_loss(self, lesson: Lesson, t: int) -> Tensor:
        """Equations 14 and 15, and what the paper gets from pretraining its pre-denoiser and its flow."""
        grid, work, pre = self._prepare(lesson.clip, t)
        target, work = grid.cut(lesson.clean.frames[t]), self._begin(work)
        taught = (
            torch.cat([grid.cut(lesson.clean.flow(t, lesson.clip.mirrored(t + step))) for step in (-1, 1)])
            - work["shift"]
        )
        gamma = 0.5 if self.config.compact else 0.8
        weights = [gamma ** (self.config.iterations - 1 - k) for k in range(self.config.iterations)]
        total = 0.2 * balanced_error([pre], [lesson.clean.frames[t]])
        for weight in weights:
            image, log_variance = self._iterate(work)
            error = ((image - target) / work["scale"][:, :1]).square().mean(dim=1, keepdim=True)
            if lesson.objective == "paper":
                term = (error * torch.exp(-log_variance) + log_variance).mean() / 2
            else:
                # Left to the likelihood, the image would neglect the very places where it is worst.
                likelihood = error.detach().clamp(max=4) * torch.exp(-log_variance) + log_variance
                term = balanced_error([image], [target]) + 0.25 * likelihood.mean()
            total = total + weight / sum(weights) * (
                term + 0.05 * lesson.teach_flow * (work["flow"] - taught).abs().mean()
            )
        return total

    def learning_rate_scale(self, part: str, lesson: Lesson) -> float:
        if self.config.compact:
            return 0.2 if part == "raft" else 1.0
        is_frozen = part in ("pre", "raft") and lesson.progress < 30 / 700 and not lesson.teach_flow
        return 0.0 if is_frozen else 1.0

    @torch.no_grad()
    def calibrate(self, lessons: list[Lesson]) -> None:
        """Store the highest threshold that costs the validation clips no more than a few hundredths of a dB."""
        errors, variances = [], []
        for lesson in lessons:
            t = len(lesson.clip) // 2
            steps = list(self.refinements(lesson.clip, t))
            grid, target = steps[0][0], steps[0][0].cut(lesson.clean.frames[t])
            errors.append(
                torch.stack([grid.cores(image - target).square().mean(dim=(1, 2, 3)) for _, image, _ in steps])
            )
            variances.append(torch.stack([grid.cores(variance).mean(dim=(1, 2, 3)) for _, _, variance in steps]))
        error, variance = torch.stack(errors) + 1e-6, torch.stack(variances)  # clip, iteration, patch
        variance = variance * variance.new_tensor(self.strictness)[:, None]
        self.threshold.zero_()
        for threshold in variance.flatten().sort().values:
            stop = (variance >= threshold).long().cumprod(dim=1).sum(dim=1, keepdim=True).clamp(max=len(error[0]) - 1)
            if 10 * (error.gather(1, stop).mean(dim=(1, 2)) / error[:, -1].mean(dim=1)).log10().mean() > _TOLERATED_DB:
                break
            self.threshold.copy_(threshold)


def _select(work: Work, rows: Tensor, count: int) -> Work:
    both = torch.cat([rows, rows + count])
    return {name: tensor[rows if len(tensor) == count else both] for name, tensor in work.items()}
