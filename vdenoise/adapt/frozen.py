"""Notice noise that an encoder has carried from frame to frame, which MF2F would take for picture."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vdenoise.engine.analysed import AnalysedFrame
from vdenoise.media.spaces import Space
from vdenoise.noise.measure import fresh_share

WARNING = (
    "little of this video's grain changes from frame to frame, as when compression has frozen the noise. "
    "MF2F needs fresh noise in each frame, so it will help less, and must pass a stricter test."
)
_MIN_FRESH = 0.6


def freshness(stack: Sequence[AnalysedFrame], space: Space) -> float:
    """About 1 where the noise of a stack's middle frame is all new, and near 0 where none of it is."""
    previous, frame = stack[len(stack) // 2 - 1 : len(stack) // 2 + 1]
    if space == "bayer" or (flow := frame.to_previous) is None:
        return 1.0
    return fresh_share(frame.yuv420, previous.yuv420, flow)


def is_frozen(freshnesses: Sequence[float]) -> bool:
    return bool(np.median(freshnesses) < _MIN_FRESH)
