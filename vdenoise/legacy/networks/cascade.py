"""The compact cascade of 0.1.0: whitened 4:2:0 frames, corrected DIS flow, and uncertainty relative to the noise."""

from __future__ import annotations

from torch import Tensor

from vdenoise.legacy.networks.whitening import DESCRIPTION, VIEW, Whitened
from vdenoise.models.base import Spec, TrainBatch
from vdenoise.models.cascade.base import CascadeConfig
from vdenoise.models.cascade.paper import PaperCascade
from vdenoise.models.cascade.with_raft import RaftCascade, Refinement
from vdenoise.models.flow.pairs import CORRECTOR_RATE
from vdenoise.nn.layers import channels_last, expand_like
from vdenoise.nn.whitening import describe, noise_scale, soft_clip
from vdenoise.tensors.warp import warp_frame

_TYPICAL_LOG_VARIANCE = -2
"""Where an untrained network's uncertainty starts, in units of the noise's variance."""
_FIRST_STRICTNESS = 10.0
"""Heavy noise leaves the least uncertainty relative to itself, yet gains most from a second iteration."""


class ReleasedCascade(RaftCascade):
    patches_at_once = 18
    iteration_decay = 0.5

    def __init__(self, config: CascadeConfig) -> None:
        outputs = Whitened.outputs(neighbours=2)
        super().__init__(config, inputs=VIEW + DESCRIPTION, channels=6, hints=2 * VIEW, outputs=outputs)
        self.spec = Spec(
            "yuv420",
            past=1,
            future=1,
            multiple=16,
            margin=config.core,
            floats_per_position=200 + 6 * config.pre_widths[0],
            flow="quick",
            patch_grid=config.core,
            uncertainty=True,
        )
        self.strictness[0] = _FIRST_STRICTNESS

    def scale(self, noise: Tensor) -> Tensor:
        return noise_scale(noise, "yuv420")

    def pre_denoise(self, frame: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        whitened = Whitened(frame, [], self.scale(noise))
        view = channels_last(whitened.views()[0], expand_like(describe(noise), frame))
        change = self.pre(view)
        return whitened.denoised(change), channels_last(view, soft_clip(change))

    def reconstruct(self, work: Refinement) -> tuple[Tensor, Tensor]:
        neighbours = list(warp_frame(work.supports, work.flow.detach(), "yuv420").chunk(2))
        whitened = Whitened(work.noisy, neighbours, work.scale)
        hints = [channels_last(*whitened.views()[1:])]
        work.features, out, log_variance = self.block(work.features, work.support_features, work.flow, hints)
        return whitened.denoised(out), log_variance + _TYPICAL_LOG_VARIANCE

    def learning_rate_scale(self, part: str, batch: TrainBatch) -> float:
        return CORRECTOR_RATE if part == "raft" else 1.0


class ReleasedPaperCascade(PaperCascade):
    typical_log_variance = -6
    """It was trained on the squared norm."""
