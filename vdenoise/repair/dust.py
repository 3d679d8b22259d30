"""Remove specks, hairs and dropouts that last one frame, and fill them from the aligned neighbours.

A speck is darker or brighter than both neighbours, in a place where those agree with each other and with the frame
all around it. A glint is already there, more faintly, in the neighbours.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import cv2
import numpy as np

from vdenoise.media.picture import Array
from vdenoise.repair import paths
from vdenoise.repair.frames import Planes, RepairFrame, resized, robust_sigma, scene_of
from vdenoise.repair.motion import aligned, flow_between
from vdenoise.stages import Chain, Each, Stage, Window

_NEIGHBOUR_REACH = 3
REACH = _NEIGHBOUR_REACH + paths.REACH
_REPEAT_SHARE = 0.3
"""A frame that changes less than this share of what is usual is a repeat, dust and all."""
_LEAST_CONTRAST, _SEED_SIGMAS, _EDGE_SIGMAS = 13 / 255, 6.0, 2.5
_LARGEST_SHARE = 0.012
_MOST_BLOBS = 250
_MARGIN = 6
_MOST_DISAGREEMENT, _MOST_AROUND, _MOST_GLINT = 0.4, 0.22, 0.25
"""Each relative to the blob's contrast."""
_TEXTURE, _ONE_SIDED = 0.8, 1.7
"""A blob must stand out this much from the texture around it, and by this factor more at the end of a scene."""
_BY_CHANCE = 0.1
_SQUARE = np.ones((3, 3), np.uint8)
_DISC = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (5, 5))


@dataclass(frozen=True)
class _Patch:
    """What replaces a blob in one plane."""

    plane: int
    box: tuple[slice, slice]
    cover: Array
    fill: Array


@dataclass(frozen=True)
class _Studied:
    frame: RepairFrame
    blobs: paths.Blobs
    patches: dict[int, list[_Patch]]
    """For each blob that is dust as far as this frame and its neighbours can tell."""


@dataclass(frozen=True)
class _Read:
    frame: RepairFrame
    planes: Planes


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
    difference = resized(plane - other, [max(1, side // 16) for side in plane.shape])
    return np.asarray(other + resized(cv2.medianBlur(difference, 5), plane.shape))


def _beyond(luma: Array, low: Array, high: Array) -> Array:
    return np.asarray(luma - np.minimum(np.maximum(luma, low), high))


def _study(window: list[_Read], at: int, amount: float) -> _Studied:
    frames, planes = [each.frame for each in window], window[at].planes
    others = _neighbours(frames, at)
    if len(others) < 2 or min(planes[0].shape) < 2 * _MARGIN:
        none = np.zeros(0)
        return _Studied(frames[at], paths.Blobs(np.zeros((0, 2)), none, none, np.zeros((0, len(planes))), 0), {})
    flows = [flow_between(frames, at, other) for other in others]
    lumas = [_level_with(aligned(window[t].planes[0], flow), planes[0]) for t, flow in zip(others, flows, strict=True)]
    luma, first, second = (cv2.GaussianBlur(plane, (3, 3), 0.6) for plane in (planes[0], *lumas))
    low, high = np.minimum(first, second), np.maximum(first, second)
    spike = _beyond(luma, low, high)
    sigma = robust_sigma((luma - first)[::4, ::4]) / np.sqrt(2)
    least = max(_LEAST_CONTRAST, _SEED_SIGMAS * sigma) / max(1, amount)
    # The seeds allow for flow that is a pixel out.
    is_seed = np.abs(_beyond(luma, cv2.erode(low, _SQUARE), cv2.dilate(high, _SQUARE))) > 0.7 * least
    is_edge = np.abs(spike) > max(least / 2.5, _EDGE_SIGMAS * sigma)
    _, labels, boxes, centres = cv2.connectedComponentsWithStats(is_edge.view(np.uint8))
    seeded = np.unique(labels[is_seed & (np.abs(spike) > least)])
    caution = (1 if min(others) < at < max(others) else _ONE_SIDED) / max(1, amount)
    chosen = seeded[seeded > 0].astype(int)
    chosen = chosen[np.argsort(-boxes[chosen, cv2.CC_STAT_AREA], kind="stable")][:_MOST_BLOBS]
    sources, patches = [(window[t].planes, flow) for t, flow in zip(others, flows, strict=True)], {}
    for index, label in enumerate(chosen):
        x, y, width, height, area = boxes[label].tolist()
        box = np.s_[max(0, y - _MARGIN) : y + height + _MARGIN, max(0, x - _MARGIN) : x + width + _MARGIN]
        mask = labels[box] == label
        if area < _LARGEST_SHARE * luma.size and _is_isolated(mask, luma[box], first[box], second[box], sigma, caution):
            patches[index] = _patches(mask, box, centres[label], planes, lumas, sources)
    means = _means(labels, is_edge, len(boxes), [spike, *planes])[chosen]
    blobs = paths.Blobs(centres[chosen], boxes[chosen, cv2.CC_STAT_AREA], means[:, 0], means[:, 1:], luma.shape[1])
    return _Studied(frames[at], blobs, patches)


def _means(labels: Array, is_labelled: Array, count: int, planes: Planes) -> Array:
    """(labels, planes): the mean of each plane under each label."""
    y, x = np.divmod(np.flatnonzero(is_labelled), labels.shape[1])
    owners, (height, width) = labels[y, x], labels.shape
    sums = [np.bincount(owners, p[y * p.shape[0] // height, x * p.shape[1] // width], count) for p in planes]
    return np.asarray(np.stack(sums, axis=1) / np.bincount(owners, minlength=count).clip(1)[:, None])


def _scaled(box: tuple[slice, slice], plane: Array, size: tuple[int, ...]) -> tuple[slice, slice]:
    """A box on luma of `size`, on the grid of `plane`."""
    rows, columns = (
        slice(part.start * own // whole, -(-min(part.stop, whole) * own // whole))
        for part, own, whole in zip(box, plane.shape, size, strict=True)
    )
    return rows, columns


def _is_isolated(mask: Array, luma: Array, first: Array, second: Array, sigma: float, caution: float) -> bool:
    behind, disagreement = (first + second) / 2, np.abs(first - second)
    difference = (luma - behind)[mask]
    shade, contrast = float(difference.mean()), float(np.sqrt(difference @ difference / len(difference)))
    is_of_one_shade = abs(shade) > 0.65 * contrast
    if not is_of_one_shade or disagreement[mask].mean() - 1.1 * sigma > _MOST_DISAGREEMENT * contrast:
        return False
    near = cv2.dilate(mask.view(np.uint8), _DISC)
    ring = cv2.dilate(near, _DISC) > near
    around = np.maximum(np.abs(luma - behind), disagreement)[ring]
    if not around.size or around.mean() - 1.4 * sigma > _MOST_AROUND * contrast:
        return False
    texture = min(behind[near.view(bool) | ring].std(), 0.05)
    if np.abs(difference).max() < caution * (_LEAST_CONTRAST + _TEXTURE * texture):
        return False
    inside, outside = behind[mask], behind[ring]
    is_glint = (
        shade > 0 and inside.mean() - np.median(outside) > _MOST_GLINT * contrast and inside.max() > outside.max()
    )
    return not is_glint


def _patches(
    mask: Array,
    box: tuple[slice, slice],
    centre: Array,
    planes: Planes,
    lumas: list[Array],
    sources: list[tuple[Planes, Array]],
) -> list[_Patch]:
    """`lumas` are the neighbours, aligned. Their colour is taken from `sources`: their planes, and the flow to each."""
    cover = cv2.blur(cv2.dilate(mask.view(np.uint8), _DISC).astype(np.float32), (3, 3))
    patches, place = [_Patch(0, box, cover, (lumas[0][box] + lumas[1][box]) / 2)], centre / planes[0].shape[::-1]
    for index, plane in enumerate(planes[1:], start=1):
        rows, columns = own_box = _scaled(box, plane, planes[0].shape)
        size, fills = (columns.stop - columns.start, rows.stop - rows.start), []
        middle = np.array([columns.start + columns.stop - 1, rows.start + rows.stop - 1]) / 2
        for others, flow in sources:
            x, y = (place * flow.shape[1::-1]).astype(int)
            shift = flow[y, x] * plane.shape[::-1] / flow.shape[1::-1]
            fills.append(cv2.getRectSubPix(others[index], size, (middle + shift).tolist()))
        patches.append(_Patch(index, own_box, resized(cover, size[::-1]), (fills[0] + fills[1]) / 2))
    return patches


def _filled(planes: Planes, patches: list[_Patch], share: float) -> Planes:
    filled = [plane.copy() for plane in planes]
    for patch in patches:
        part = filled[patch.plane][patch.box]
        part += (patch.fill - part) * patch.cover * np.float32(share)
    return filled


def _mended(window: list[_Studied], at: int, amount: float) -> RepairFrame:
    blobs = [each.blobs for each in window]
    specks = [speck for index, speck in window[at].patches.items() if not paths.is_on_a_path(blobs, at, index)]
    mend = partial(_filled, patches=[patch for speck in specks for patch in speck], share=min(1, amount))
    # Among many blobs that motion left, a few look like dust by chance.
    beyond_chance = len(specks) - _BY_CHANCE * (len(blobs[at].areas) - len(specks))
    return window[at].frame.mended("dust", beyond_chance, mend if specks else None)


def remove_dust(amount: float) -> Stage[RepairFrame, RepairFrame]:
    return Chain(
        Each(lambda frame: _Read(frame, frame.planes())),
        Window(_NEIGHBOUR_REACH, partial(_study, amount=amount), scene_of),
        Window(paths.REACH, partial(_mended, amount=amount), scene_of),
    )
