"""The cascade as published, on RGB frames."""

from __future__ import annotations

import torch
from torch import Tensor

from vdenoise.models.base import Spec, TrainBatch
from vdenoise.models.cascade.base import CascadeConfig
from vdenoise.models.cascade.with_raft import RaftCascade, Refinement
from vdenoise.nn.layers import channels_last

_PRETRAINED_FROZEN_SHARE_OF_RUN = 30 / 700


class PaperCascade(RaftCascade):
    patches_at_once = 8
    iteration_decay = 0.8
    typical_log_variance = -3
    """Where an untrained network's uncertainty starts."""

    def __init__(self, config: CascadeConfig) -> None:
        super().__init__(config, inputs=3, channels=3, hints=0, outputs=3)
        self.spec = Spec(
            "rgb",
            past=1,
            future=1,
            multiple=16,
            margin=config.core,
            floats_per_position=200 + 6 * config.pre_widths[0],
            patch_grid=config.core,
            uncertainty=True,
        )

    def scale(self, noise: Tensor) -> Tensor:
        return torch.ones_like(noise[:, :1])

    def pre_denoise(self, frame: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        clean = frame + self.pre(channels_last(frame))
        return clean, torch.cat([frame, clean], dim=1)

    def reconstruct(self, work: Refinement) -> tuple[Tensor, Tensor]:
        work.features, residual, log_variance = self.block(work.features, work.support_features, work.flow, [])
        return work.noisy + residual, log_variance + self.typical_log_variance

    def learning_rate_scale(self, part: str, batch: TrainBatch) -> float:
        is_frozen = part == "raft" and batch.progress < _PRETRAINED_FROZEN_SHARE_OF_RUN and not batch.teach_flow
        return 0.0 if is_frozen else 1.0
