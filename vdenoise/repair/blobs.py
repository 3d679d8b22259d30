"""Find what one frame has and its aligned neighbours have not, and show each such blob to the dust detector."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from vdenoise.media.picture import Array
from vdenoise.nn.dust_detector import SIDE
from vdenoise.repair.alignment import aligned, flow_between
from vdenoise.repair.frames import Planes, RepairFrame, resized, robust_sigma

REACH = 3
_REPEAT_SHARE = 0.3
"""A frame that changes less than this share of what is usual is a repeat, dust and all."""
_LEAST_CONTRAST = 11 / 255
_SEED_SIGMAS = 5.0
_EDGE_SIGMAS = 2.5
_LARGEST_SHARE = 0.06
_MOST_BLOBS = 300
_LONGEST_IN_VIEW = 16
"""In pixels. A blob's close view is halved until it is no longer than this."""
_WIDER = 2
"""Its wide view is halved so many times more."""
_SQUARE = np.ones((3, 3), np.uint8)


@dataclass(frozen=True)
class ReadFrame:
    frame: RepairFrame
    planes: Planes


@dataclass(frozen=True)
class Comparison:
    """A frame beside two others."""

    planes: Planes
    others: list[Planes]
    flows: list[Array]
    lumas: list[Array]
    """Of the others, aligned and at the frame's own brightness."""
    is_between: bool
    """At the end of a scene, both others lie on one side."""


@dataclass(frozen=True)
class Blobs:
    """Each array but the first has a row for each blob."""

    labels: Array
    """For each pixel, its blob's number from 1 on, or 0."""
    boxes: Array
    """Left, top, width, height and area."""
    centres: Array
    contrasts: Array
    """The mean difference from the neighbours."""
    colours: Array
    """The mean of each plane."""
    views: Array
    numbers: Array


def _neighbours(frames: list[RepairFrame], at: int) -> list[int]:
    """The nearest different frame on either side; at the end of a scene, the nearest two on one."""
    usual = np.median([frame.change for frame in frames[1:]] or [0])
    shown = np.cumsum([frame.change >= _REPEAT_SHARE * usual for frame in frames])
    sides = []
    for side in (range(at - 1, -1, -1), range(at + 1, len(frames))):
        nearest_of_each = {shown[t]: t for t in reversed(side) if shown[t] != shown[at]}
        sides.append(sorted(nearest_of_each.values(), key=lambda t: abs(t - at)))
    return [sides[0][0], sides[1][0]] if all(sides) else (sides[0] + sides[1])[:2]


def _level_with(other: Array, plane: Array) -> Array:
    """`other` at the local brightness of `plane`, so that flicker is no difference."""
    other = other * np.float32(np.clip((plane[::8].mean() + 0.02) / max(other[::8].mean() + 0.02, 0.01), 0.25, 4))
    difference = resized(plane - other, [max(1, side // 20) for side in plane.shape])
    return np.asarray(other + resized(cv2.medianBlur(difference, 5), plane.shape))


def compared(window: list[ReadFrame], at: int) -> Comparison | None:
    """None if the frame is too small, or has too few neighbours."""
    frames, planes = [each.frame for each in window], window[at].planes
    times = _neighbours(frames, at)
    if len(times) < 2 or min(planes[0].shape) < SIDE // 2:
        return None
    others, flows = [window[t].planes for t in times], [flow_between(frames, at, t) for t in times]
    lumas = [_level_with(aligned(other[0], flow), planes[0]) for other, flow in zip(others, flows, strict=True)]
    return Comparison(planes, others, flows, lumas, min(times) < at < max(times))


def _beyond(luma: Array, low: Array, high: Array) -> Array:
    return np.asarray(luma - np.minimum(np.maximum(luma, low), high))


def find_blobs(comparison: Comparison, amount: float) -> Blobs:
    """The places that are darker or brighter than in both other frames. An `amount` above 1 finds fainter ones."""
    luma, first, second = (cv2.GaussianBlur(plane, (3, 3), 0.6) for plane in (comparison.planes[0], *comparison.lumas))
    low = np.minimum(first, second)
    high = np.maximum(first, second)
    spike = _beyond(luma, low, high)
    sigma = robust_sigma(luma[::4, ::4] - first[::4, ::4]) / np.sqrt(2)
    least = max(_LEAST_CONTRAST, _SEED_SIGMAS * sigma) / max(1, amount)
    size = np.abs(spike)
    is_edge = size > max(least / 2.5, _EDGE_SIGMAS * sigma)
    count, regions, boxes, centres = cv2.connectedComponentsWithStats(is_edge.view(np.uint8))
    y, x = np.divmod(np.flatnonzero(is_edge), luma.shape[1])
    # The seeds allow for flow that is a pixel out.
    surely = np.abs(_beyond(luma[y, x], cv2.erode(low, _SQUARE)[y, x], cv2.dilate(high, _SQUARE)[y, x]))
    owners = regions[y, x].astype(np.intp)
    areas = boxes[:, cv2.CC_STAT_AREA]
    seeds = np.bincount(owners, surely * ((surely > 0.6 * least) & (size[y, x] > least)), count)
    seeds[areas > _LARGEST_SHARE * luma.size] = 0
    chosen = np.argsort(-seeds, kind="stable")[: min(_MOST_BLOBS, np.count_nonzero(seeds))]
    renumbered, labels = np.zeros(count, np.int16), np.zeros(luma.shape, np.int16)
    renumbered[chosen] = np.arange(len(chosen)) + 1
    labels[y, x] = renumbered[owners]

    def means(plane: Array) -> Array:
        values = plane[y * plane.shape[0] // luma.shape[0], x * plane.shape[1] // luma.shape[1]]
        return np.asarray(np.bincount(owners, values, count)[chosen] / areas[chosen])

    boxes = boxes[chosen]
    contrasts = means(spike)
    sizes = means(size)
    colours = np.column_stack([means(plane) for plane in comparison.planes])
    halvings = np.ceil(np.log2(boxes[:, 2:4].max(axis=1, initial=1) / _LONGEST_IN_VIEW)).clip(0).astype(int)
    numbers = [
        contrasts / sizes,
        np.log(sizes / 0.1),
        np.log(sizes / (sigma + 1e-3)) - 2,
        np.log(areas[chosen]) / 2 - 1.5,
    ]
    numbers += [halvings, 4 * colours[:, 0] - 2, np.full(len(chosen), not comparison.is_between)]
    views = _views([luma, first, second], labels, boxes, halvings, np.copysign(sizes, contrasts))
    return Blobs(labels, boxes, centres[chosen], contrasts, colours, views, np.column_stack(numbers).astype(np.float32))


def _views(lumas: list[Array], labels: Array, boxes: Array, halvings: Array, contrasts: Array) -> Array:
    """For each blob and each of its two views: the frame, its differences from the two others, and the blob's mask.

    They are scaled by the blob's contrast, so that dark and bright, faint and strong dust look alike.
    """
    views = np.zeros((len(boxes), 2, 4, SIDE, SIDE), np.float32)
    middles, offsets = boxes[:, :2] + (boxes[:, 2:4] - 1) / 2, np.arange(SIDE) - (SIDE - 1) / 2
    for level in range(halvings.max() + _WIDER + 1 if len(boxes) else 0):
        lumas = list(map(cv2.pyrDown, lumas)) if level else lumas
        for view, own in enumerate(np.flatnonzero(halvings + more == level) for more in (0, _WIDER)):
            x, y = (
                np.floor(middles[own, axis, None] / 2**level + offsets + 0.5).astype(int).clip(0, side - 1)
                for axis, side in enumerate(lumas[0].shape[::-1])
            )
            rows, columns = y[:, :, None], x[:, None]
            frame, first, second = (luma[rows, columns] for luma in lumas)
            # Shrinking spreads a small blob over a larger pixel.
            scale = contrasts[own] * np.minimum(1, boxes[own, 4] / 4**level / 3) ** 0.75
            planes = np.stack([frame - frame.mean(axis=(1, 2), keepdims=True), frame - first, frame - second], axis=1)
            planes[:, 0] /= contrasts[own, None, None]
            planes[:, 1:] /= scale[:, None, None, None]
            views[own, view, :3] = planes / (1 + np.abs(planes) / 4)
            views[own, view, 3] = labels[rows << level, columns << level] == own[:, None, None] + 1
    return views
