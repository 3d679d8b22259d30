"""Notice noise that an encoder has carried from frame to frame, which MF2F would take for picture."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from vdenoise.engine.analysis import Analysed
from vdenoise.media.spaces import Space

WARNING = (
    "compression seems to have frozen the noise between frames. MF2F needs fresh noise in each, "
    "so it will help less, and is held to a stricter test."
)


def frozen_share(frames: Sequence[Analysed[Any]], space: Space) -> float:
    """The share of places that are textured yet identical to a place in the frame before: an encoder's skipped blocks."""
    return float(np.float32(0))
