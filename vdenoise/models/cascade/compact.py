"""Our compact cascade. It aligns pictures, not features, and refines DIS flow in the place of RAFT."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from vdenoise.models.base import Clip, Result, Spec, TrainBatch
from vdenoise.models.cascade.base import Cascade, CascadeConfig, iteration_loss
from vdenoise.models.cascade.patches import PatchGrid, match
from vdenoise.models.fusion.agreement import CONTEXT, EVIDENCE, Agreement, context, evidence
from vdenoise.models.fusion.restorer import MULTIPLE, Fused, Restorer, restorer_rate
from vdenoise.models.swift.guidance import lucas_kanade_step
from vdenoise.nn.conditioning import Conditioning
from vdenoise.nn.layers import channels_last, conv, expand_like, init_near_zero, planar
from vdenoise.nn.view import FrameView
from vdenoise.nn.whitening import noise_scale, soft_clip
from vdenoise.noise.profile import BANDS
from vdenoise.tensors.operations import PLAIN, Operations

_TYPICAL_LOG_VARIANCE = -2
"""Where an untrained network's uncertainty starts, in units of the noise's variance."""
_FIRST_STRICTNESS = 8.0
_SECOND_STRICTNESS = 0.25
"""Heavy noise leaves the least uncertainty relative to itself, yet gains most from a second iteration. Few patches
gain from a third."""
_CLEARLY_BETTER = 0.9
"""A plain shift replaces the flow of a patch only if it leaves less than this share of the flow's error."""


@dataclass
class Patches:
    """What is of the neighbours has two rows for each patch: the previous frame's, then the next frame's."""

    noisy: Tensor
    levels: Tensor
    image: Tensor
    """The best result so far."""
    features: Tensor
    supports: Tensor
    support_lumas: Tensor
    """Pre-denoised."""
    flow: Tensor
    present: tuple[bool, ...]
    """Whether each neighbour exists. A scene's ends lack one."""


def _luma(frame: Tensor) -> Tensor:
    return frame[:, :4].mean(dim=1, keepdim=True) * 255


def _small_network(inputs: int, width: int) -> nn.Sequential:
    layers = [conv(inputs, width, 1), nn.LeakyReLU(0.1), conv(width, width), nn.LeakyReLU(0.1)]
    return nn.Sequential(*layers, init_near_zero(conv(width, 1)))


class CompactCascade(Cascade[Patches, Patches]):
    patches_at_once = 12
    iteration_decay = 0.6

    def __init__(self, config: CascadeConfig) -> None:
        super().__init__(config)
        self.spec = Spec(
            "yuv420",
            past=1,
            future=1,
            multiple=MULTIPLE,
            margin=config.core,
            floats_per_position=300,
            chunk=4,
            stateless=True,
            flow=config.flow,
            patch_grid=config.core,
            uncertainty=True,
        )
        self.pre = Restorer(config.first_restorer).requires_grad_(False)
        self.restorer = Restorer(config.restorer)
        features = self.restorer.features
        self.offsets = _small_network(2 + CONTEXT, config.inner)
        self.masks = Agreement(2, config.width, hints=2 * EVIDENCE + features)
        self.uncertainty = _small_network(3 + features + CONTEXT, config.inner)
        self.strictness[:2] = (_FIRST_STRICTNESS, _SECOND_STRICTNESS)[: config.iterations]

    def forward(self, clip: Clip, span: range, state: None = None) -> Result:
        return super().forward(replace(clip, prepared=self._pre_denoised(clip, span)), span)

    @torch.no_grad()
    def _pre_denoised(self, clip: Clip, span: range) -> dict[int, list[Tensor]]:
        """The frames of `span` and their neighbours, each denoised alone."""
        needed = {clip.mirrored(t) for t in range(span.start - 1, span.stop + 1)}
        views = ((t, clip.view(t)) for t in needed)
        return {t: [self.pre(view, Fused.nothing(view))[0]] for t, view in views}

    def match_patches(self, clip: Clip, t: int) -> tuple[PatchGrid, Patches, Tensor]:
        frame = clip.frames[t]
        others = [clip.mirrored(t - 1), clip.mirrored(t + 1)]
        grid = PatchGrid.over(frame, self.config.core, self.config.border)
        prepared = clip.prepared or self._pre_denoised(clip, range(t, t + 1))
        clean = {index: prepared[index][0] for index in (t, *others)}
        lumas = {index: _luma(image) for index, image in clean.items()}
        shifts, flows = zip(
            *(self._matched(grid, lumas[t], lumas[o], clip.flow(t, o), clip.ops) for o in others), strict=True
        )
        noisy = grid.cut(frame)
        patches = Patches(
            noisy=noisy,
            levels=grid.cut(expand_like(clip.noise_at(t), frame)),
            image=grid.cut(clean[t]),
            features=noisy.new_zeros(len(noisy), self.restorer.features, *noisy.shape[2:]),
            supports=torch.cat([grid.cut(clip.frames[o], shift) for o, shift in zip(others, shifts, strict=True)]),
            support_lumas=torch.cat([grid.cut(lumas[o], shift) for o, shift in zip(others, shifts, strict=True)]),
            flow=torch.cat(flows),
            present=(t > 0, t + 1 < len(clip)),
        )
        return grid, patches, clean[t]

    @torch.no_grad()
    def _matched(
        self, grid: PatchGrid, own: Tensor, other: Tensor, flow: Tensor, ops: Operations
    ) -> tuple[Tensor, Tensor]:
        """Where to cut each patch from the `other` frame, and the flow that is left after that."""
        flows = grid.cut(flow)
        guess = flows.mean(dim=(2, 3)).round().long()
        left = flows - guess[:, :, None, None]
        if not self.config.has("patch-matching"):
            return guess, left
        shift = match(grid, own - ops.blur(ops.blur(own)), other - ops.blur(ops.blur(other)), guess, self.config.search)
        by_shift, by_flow = (
            grid.cores(aligned - grid.cut(own)).abs().mean(dim=(1, 2, 3))
            for aligned in (grid.cut(other, shift), ops.warp(grid.cut(other, guess), left))
        )
        is_better = by_shift < _CLEARLY_BETTER * by_flow
        return torch.where(is_better[:, None], shift, guess), left * ~is_better[:, None, None, None]

    def begin(self, patches: Patches) -> Patches:
        return replace(patches)

    def iterate(self, work: Patches) -> tuple[Tensor, Tensor]:
        view = FrameView(
            work.noisy,
            Conditioning(work.levels, (work.noisy.shape[2], work.noisy.shape[3]), "yuv420", len(BANDS), PLAIN),
        )
        fused = self._aligned(view, work) if any(work.present) else Fused.nothing(view)
        work.image, work.features = self.restorer(view, fused)
        return work.image, self._log_variance(view, work, fused.own_weight)

    def _aligned(self, view: FrameView, work: Patches) -> Fused:
        """Equations 7 to 10 with one tap: the neighbours are sampled at learned offsets, under learned masks."""
        deforms = self.config.has("deformable-alignment")
        if deforms and self.config.has("flow-refinement"):
            work.flow = work.flow.detach() + self._offsets(view, work)
        aligned = list(map(view.difference, view.ops.warp_frame(work.supports, work.flow, "yuv420").chunk(2)))
        differences = [d if is_there else None for d, is_there in zip(aligned, work.present, strict=True)]
        reference = view.difference(work.image)
        if deforms:
            against_image = [
                evidence(d - reference, view.ops) * there for d, there in zip(aligned, work.present, strict=True)
            ]
            masks = self.masks(view, differences, *against_image, view.ops.downsample(work.features))
        else:
            masks = torch.cat([torch.full_like(view.texture, p / (1 + sum(work.present))) for p in work.present], 1)
        return Fused.of(differences, masks, reference, work.features)

    def _offsets(self, view: FrameView, work: Patches) -> Tensor:
        """A Lucas-Kanade step from the result so far, as far as a small network trusts it."""
        with torch.no_grad():
            own = torch.cat([_luma(work.image)] * 2)
            step = lucas_kanade_step(work.flow, own, work.support_lumas, view.ops).clamp(-2, 2)
            sizes = [step.abs().sum(dim=1, keepdim=True), work.flow.abs().sum(dim=1, keepdim=True)]
            seen = [torch.log(view.ops.downsample(size) + 0.05) for size in sizes]
        trust = self.offsets(channels_last(*seen, torch.cat([context(view)] * 2)))
        return step * view.ops.upsample(torch.sigmoid(2 * planar(trust) - 1))

    def _log_variance(self, view: FrameView, work: Patches, own_weight: Tensor) -> Tensor:
        with torch.no_grad():
            change = view.difference(work.image)
            sizes = [part[:, :4].abs().mean(dim=1, keepdim=True) for part in (change, view.detail + change)]
            seen = [
                *(torch.log(view.ops.downsample(size) + 0.05) for size in sizes),
                view.ops.downsample(own_weight) * 3 - 1,
            ]
        out = self.uncertainty(channels_last(*seen, view.ops.downsample(work.features), context(view)))
        return view.ops.upsample(soft_clip(2 * planar(out), 8)) + _TYPICAL_LOG_VARIANCE

    def frame_loss(self, batch: TrainBatch, t: int) -> Tensor:
        grid, work, _ = self.match_patches(batch.clip, t)
        target = grid.cut(batch.clean.frames[t])
        scale = noise_scale(work.levels, "yuv420")
        terms = [
            w * iteration_loss(*self.iterate(work), work.noisy, target, scale, batch) for w in self.iteration_weights()
        ]
        return torch.stack(terms).sum()

    def learning_rate_scale(self, part: str, batch: TrainBatch) -> float:
        return restorer_rate(batch) if part == "restorer" else 1.0
