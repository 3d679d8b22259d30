"""What both forms of FastDVDnet share: two stages over five frames, of which the first is cached."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from vdenoise.models.base import Clip, Denoiser, Loss, Result, State, TrainBatch
from vdenoise.models.fastdvdnet.blocks import ConvBlock, DenBlock, FastDvdConfig

Triple = tuple[int, ...]
"""The numbers in their scene of a frame and its two neighbours, in order. They are mirrored at the scene's ends."""
_STEPS_BETWEEN_ORTHOGONALISING = 10
_ORTHOGONALISING_SHARE_OF_RUN = 0.76


@dataclass(frozen=True)
class FirstStage(State):
    """The first stage's results that the next call needs again."""

    results: dict[Triple, Tensor]

    def tensors(self) -> list[Tensor]:
        return list(self.results.values())

    def map(self, change: Callable[[Tensor], Tensor]) -> FirstStage:
        return FirstStage({triple: change(result) for triple, result in self.results.items()})


class FastDvdNet(Denoiser):
    name = "fastdvdnet"
    config: FastDvdConfig
    temp1: DenBlock
    temp2: DenBlock

    def denoise_triple(self, block: DenBlock, before: Tensor, centre: Tensor, after: Tensor, noise: Tensor) -> Tensor:
        raise NotImplementedError

    def align(self, neighbour: Tensor, clip: Clip, t: int, step: int, block: DenBlock) -> Tensor:
        """`neighbour`, which lies `step` frames from frame t, as `block` is to see it."""
        return neighbour

    def forward(self, clip: Clip, span: range, state: FirstStage | None = None) -> Result:
        def triple(t: int) -> Triple:
            return tuple(clip.start + clip.mirrored(t + step) for step in (-1, 0, 1))

        cache = dict(state.results) if state else {}
        if not self.config.has("first-stage"):
            return Result(self._stage(self.temp2, clip, list(span), lambda t: clip.frames[clip.mirrored(t)]))
        missing = {triple(t): t for t in range(span.start - 1, span.stop + 1) if triple(t) not in cache}
        first = self._stage(self.temp1, clip, list(missing.values()), lambda t: clip.frames[clip.mirrored(t)])
        cache.update(zip(missing, first, strict=True))
        frames = self._stage(self.temp2, clip, list(span), lambda t: cache[triple(t)])
        return Result(frames, FirstStage({triple(t): cache[triple(t)] for t in (span.stop - 1, span.stop)}))

    def _stage(self, block: DenBlock, clip: Clip, centres: list[int], image: Callable[[int], Tensor]) -> list[Tensor]:
        results: list[Tensor] = []
        # Batch norm wants one large batch in training; inference wants little memory.
        for group in [centres] if self.training else [[t] for t in centres]:
            before, after = (
                torch.cat([self.align(image(t + step), clip, t, step, block) for t in group]) for step in (-1, 1)
            )
            centre = torch.cat([image(t) for t in group])
            noise = torch.cat([clip.noise_at(clip.mirrored(t)) for t in group])
            results += self.denoise_triple(block, before, centre, after, noise).chunk(len(group))
        return results

    def loss(self, batch: TrainBatch) -> Loss:
        if batch.objective != "paper":
            return super().loss(batch)
        error = torch.cat(self(batch.clip, batch.span).frames) - torch.cat(batch.targets)
        return Loss(error.square().sum() / (2 * len(error)))

    @torch.no_grad()
    def after_step(self, step: int, batch: TrainBatch) -> None:
        """The paper's regularisation: early in the run, each kernel is made orthogonal every few steps."""
        if (
            batch.objective != "paper"
            or step % _STEPS_BETWEEN_ORTHOGONALISING
            or batch.progress >= _ORTHOGONALISING_SHARE_OF_RUN
        ):
            return
        for layer in self.modules():
            if isinstance(layer, torch.nn.Conv2d):
                left, _, right = torch.linalg.svd(layer.weight.flatten(1), full_matrices=False)
                layer.weight.copy_((left @ right).reshape(layer.weight.shape))

    def fold(self) -> None:
        for block in [module for module in self.eval().modules() if isinstance(module, ConvBlock)]:
            block.fold()
