"""Motion and cuts for the repairs, found in a way that flicker, dust and scratches do not mislead."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import cv2
import numpy as np

from vdenoise.media.picture import Array, to_uint8
from vdenoise.motion.cuts import is_cut
from vdenoise.motion.flow import dis_flow, remap, resize_flow
from vdenoise.repair.frames import RepairFrame, resized

_MAX_GUIDE_WIDTH = 640
_STORED_SHRINK = 3
_DARK = 0.08


def _guides(luma: Array) -> tuple[Array, Array]:
    """The luma at half its size or less, and its local contrast, which is the same at any exposure."""
    shrink = max(2, luma.shape[1] / _MAX_GUIDE_WIDTH)
    small = resized(luma, [max(1, round(side / shrink)) for side in luma.shape]).clip(0)
    small = cv2.GaussianBlur(cv2.medianBlur(small, 3), (3, 3), 0.6)
    mean = cv2.blur(cv2.blur(small, (15, 15)), (15, 15))
    return to_uint8(small), to_uint8(0.5 + 0.45 * (small - mean) / (mean + _DARK))


def with_motion(frames: Iterable[RepairFrame]) -> Iterator[RepairFrame]:
    """Their `scene` must tell unrelated frames apart already. It then tells of cuts too."""
    scene, previous = 0, None
    for frame in frames:
        plain, contrast = _guides(frame.planes()[0])
        flow, change = None, 0.0
        if previous and previous[0] == frame.scene:
            flow, change = dis_flow(contrast, previous[2]), float(cv2.absdiff(plain, previous[1]).mean())
            flow = None if is_cut(plain, previous[1], flow) else flow
        previous, scene = (frame.scene, plain, contrast), scene + (flow is None)
        if flow is not None:
            flow = resize_flow(flow, [max(1, side // _STORED_SHRINK) for side in plain.shape])
        yield replace(frame, scene=scene, to_previous=flow, change=change)


def flow_between(frames: list[RepairFrame], start: int, end: int) -> Array:
    """The small flow(frames[start], frames[end]), of two different frames of one scene."""
    total = None
    for t in range(start, end, 1 if end > start else -1):
        step = frames[t + 1 if end > start else t].to_previous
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
