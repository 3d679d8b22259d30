"""Follow the small flow that frames bring to the repairs."""

from __future__ import annotations

import cv2
import numpy as np

from vdenoise.media.picture import Array
from vdenoise.motion.flow import remap, resize_flow
from vdenoise.repair.frames import RepairFrame


def flow_between(frames: list[RepairFrame], start: int, end: int) -> Array:
    """The small flow(frames[start], frames[end]), of two different frames of one scene."""
    total = None
    for t in range(start, end, 1 if end > start else -1):
        step = frames[t + 1 if end > start else t].flow
        assert step is not None
        if end > start:
            step = _inverse(step)
        total = step if total is None else total + remap(step, total, cv2.INTER_LINEAR)
    assert total is not None
    return total


def _inverse(flow: Array) -> Array:
    inverse = -flow
    for _ in range(2):
        inverse = -remap(flow, inverse, cv2.INTER_LINEAR)
    return np.asarray(inverse)


def aligned(plane: Array, flow: Array, interpolation: int = cv2.INTER_CUBIC) -> Array:
    """`plane` of another frame, along a small flow into that frame."""
    return remap(np.ascontiguousarray(plane), resize_flow(flow, plane.shape), interpolation)
