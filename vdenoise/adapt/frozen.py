"""Notice noise that an encoder has carried from frame to frame, which MF2F would take for picture."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from vdenoise.media.picture import Array
from vdenoise.media.spaces import Space
from vdenoise.motion.flow import planar_flow
from vdenoise.noise.bands import BLOCK, detail_powers
from vdenoise.pipeline.analysed import AnalysedFrame
from vdenoise.tensors.filters import pad_to
from vdenoise.tensors.warp import warp_frame

WARNING = (
    "little of this video's grain changes from frame to frame, as when compression has frozen the noise. "
    "MF2F needs fresh noise in each frame, so it will help less, and must pass a stricter test."
)
_LEAST_FRESH_SHARE = 0.6
_CALM_SHARE = 0.15
_LEAST_POWER = (0.1 / 255) ** 2
"""A block with less fine detail than this, as in a black bar, has no noise."""


def fresh_share(frame: Array, neighbour: Array, flow: Array) -> float:
    """In the calmest blocks, the fine detail that changes between two frames, over the fine detail that there is."""
    own, other, motion = (torch.from_numpy(array)[None] for array in (frame, neighbour, planar_flow(flow)))
    change = own - warp_frame(other, motion, "yuv420")
    present, changing = (detail_powers(pad_to(x, BLOCK))[0, :3].mean(dim=0).numpy() for x in (own, change))
    if not (is_noisy := present > _LEAST_POWER).any():
        return 1.0
    # A difference holds the noise of both frames.
    return float(
        np.sqrt(np.quantile(changing[is_noisy] / 2, _CALM_SHARE) / np.quantile(present[is_noisy], _CALM_SHARE))
    )


def freshness(stack: Sequence[AnalysedFrame], space: Space) -> float:
    """About 1 where the noise of a stack's middle frame is all new, and near 0 where none of it is."""
    previous, frame = stack[len(stack) // 2 - 1 : len(stack) // 2 + 1]
    if space == "bayer" or (flow := frame.to_previous) is None:
        return 1.0
    return fresh_share(frame.yuv420, previous.yuv420, flow)


def is_frozen(freshnesses: Sequence[float]) -> bool:
    return bool(np.median(freshnesses) < _LEAST_FRESH_SHARE)
