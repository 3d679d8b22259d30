"""Remove specks, hairs and dropouts that last one frame, and fill them from the aligned neighbours.

A trained detector gives the odds that each blob is dust. How good they must be depends on the frames around: a film
with dust has some in most frames, and in footage without any, the few blobs that look like dust are picture.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import cv2
import numpy as np
import torch

from vdenoise.media.picture import Array
from vdenoise.nn.dust_detector import DustDetector
from vdenoise.repair import blobs, paths
from vdenoise.repair.blobs import Comparison, ReadFrame
from vdenoise.repair.frames import Planes, RepairFrame, resized, scene_of
from vdenoise.stages import Each, Stage, Window

_FRAMES_AROUND = 6
REACH = blobs.REACH + paths.REACH + _FRAMES_AROUND
_SURE = 3.0
"""A blob is sure dust from this logarithm of its odds on."""
_BY_CHANCE = 0.01
"""Among the other blobs, this share seems sure by chance."""
_SURE_SPECKS_IN_A_FRAME = (0.2, 0.6)
_LEAST_ODDS = (8.0, -0.5)
"""The odds that a blob needs, as the sure dust of the frames around goes through `_SURE_SPECKS_IN_A_FRAME`."""
_SHARE_IN_TRAINING = 0.26
_CAUTION_LOG_ODDS = 0.5
_ON_A_PATH = 4.5
"""What a blob loses of its odds if it seems to fly. Dense dust falls into a line by chance now and then."""
_SMALL_AREA = 100
"""In pixels. A larger blob needs better odds."""
_USUAL_DISAGREEMENT_SHARE = 0.25
_MARGIN = 4
"""In pixels, around a blob."""
_DISC = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (5, 5))


@dataclass(frozen=True)
class _Patch:
    """What replaces a blob in one plane."""

    plane: int
    box: tuple[slice, slice]
    cover: Array
    fill: Array


@dataclass(frozen=True)
class _Speck:
    odds: float
    risk: float
    patches: list[_Patch]


@dataclass(frozen=True)
class _Studied:
    frame: RepairFrame
    marks: paths.Marks
    odds: Array
    """Of every blob."""
    specks: dict[int, _Speck]
    """By their place among the marks: those that may be dust."""

    @property
    def sure_dust(self) -> float:
        sure = sum(speck.odds > _SURE for speck in self.specks.values())
        return sure - _BY_CHANCE * (len(self.odds) - sure)


def _study(window: list[ReadFrame], at: int, detector: DustDetector, amount: float) -> _Studied:
    frame = window[at].frame
    comparison = blobs.compared(window, at)
    if comparison is None or not len((found := blobs.find_blobs(comparison, amount)).boxes):
        return _Studied(frame, paths.Marks.none(len(window[at].planes)), np.zeros(0), {})
    with torch.no_grad():
        odds = detector(torch.from_numpy(found.views), torch.from_numpy(found.numbers)).numpy()
    odds += 2 * np.log(max(1, amount))
    likely = np.flatnonzero(odds > _LEAST_ODDS[1]).tolist()
    specks = {index: _speck(comparison, found, index, float(odds[index])) for index in likely}
    marks = paths.Marks(found.centres, found.boxes[:, 4], found.contrasts, found.colours, found.labels.shape[1])
    return _Studied(frame, marks, odds, specks)


def _scaled(box: tuple[slice, slice], plane: Array, size: tuple[int, ...]) -> tuple[slice, slice]:
    """A box on luma of `size`, on the grid of `plane`."""
    rows, columns = (
        slice(part.start * own // whole, -(-min(part.stop, whole) * own // whole))
        for part, own, whole in zip(box, plane.shape, size, strict=True)
    )
    return rows, columns


def _speck(comparison: Comparison, found: blobs.Blobs, index: int, odds: float) -> _Speck:
    """Luma comes from the aligned neighbours. For their colour, the flow at the blob's centre is enough."""
    left, top, width, height, area = found.boxes[index].tolist()
    planes = comparison.planes
    box = np.s_[max(0, top - _MARGIN) : top + height + _MARGIN, max(0, left - _MARGIN) : left + width + _MARGIN]
    mask = (found.labels[box] == index + 1).view(np.uint8)
    cover = cv2.blur(cv2.dilate(mask, _DISC).astype(np.float32), (3, 3))
    place = found.centres[index] / planes[0].shape[::-1]
    first, second = (luma[box] for luma in comparison.lumas)
    patches = [_Patch(0, box, cover, (first + second) / 2)]
    for number, plane in enumerate(planes[1:], start=1):
        rows, columns = own_box = _scaled(box, plane, planes[0].shape)
        size, fills = (columns.stop - columns.start, rows.stop - rows.start), []
        middle = np.array([columns.start + columns.stop - 1, rows.start + rows.stop - 1]) / 2
        for others, flow in zip(comparison.others, comparison.flows, strict=True):
            x, y = (place * flow.shape[1::-1]).astype(int)
            shift = flow[y, x] * plane.shape[::-1] / flow.shape[1::-1]
            fills.append(cv2.getRectSubPix(others[number], size, (middle + shift).tolist()))
        patches.append(_Patch(number, own_box, resized(cover, size[::-1]), (fills[0] + fills[1]) / 2))
    # A mistake costs more where the blob is large, and where the neighbours do not agree on what lies behind it.
    disagreement = np.abs(first - second)[mask > 0].mean() / (abs(found.contrasts[index]) + 1e-6)
    risk = max(0, np.log(area / _SMALL_AREA)) / 2 + 5 * max(0, disagreement - _USUAL_DISAGREEMENT_SHARE)
    return _Speck(odds, float(risk), patches)


def _with_paths_weighed(window: list[_Studied], at: int) -> _Studied:
    own, marks = window[at], [each.marks for each in window]
    specks = {
        index: replace(speck, odds=speck.odds - _ON_A_PATH) if paths.is_on_a_path(marks, at, index) else speck
        for index, speck in own.specks.items()
    }
    return replace(own, specks=specks)


def _filled(planes: Planes, patches: list[_Patch], share: float) -> Planes:
    filled = [plane.copy() for plane in planes]
    for patch in patches:
        part = filled[patch.plane][patch.box]
        part += (patch.fill - part) * patch.cover * np.float32(share)
    return filled


def _odds_for_the_film(odds: Array) -> float:
    """What to add to the detector's `odds`, since dust is a larger or smaller share of these blobs than in training.

    That share is found by expectation-maximisation (Saerens, Latinne and Decaestecker, 2002).
    """
    shift = 0.0
    for _ in range(10):
        expected = np.sum(1 / (1 + np.exp(-(odds + shift).clip(-30, 30))))
        share = (expected + 2 * _SHARE_IN_TRAINING) / (len(odds) + 2)
        shift = float(np.log(share / (1 - share) * (1 - _SHARE_IN_TRAINING) / _SHARE_IN_TRAINING))
    return shift


def _mended(window: list[_Studied], at: int, amount: float) -> RepairFrame:
    # The dustiest quarter of the frames is left out, since one event in the scene can make many blobs.
    counts = sorted(each.sure_dust for each in window)
    dustiness = float(np.mean(counts[: len(counts) - len(counts) // 4]))
    shift = _odds_for_the_film(np.concatenate([each.odds for each in window]))
    least = max(np.interp(dustiness, _SURE_SPECKS_IN_A_FRAME, _LEAST_ODDS), _CAUTION_LOG_ODDS - shift)
    specks = [speck for speck in window[at].specks.values() if speck.odds - speck.risk > least]
    mend = partial(_filled, patches=[patch for speck in specks for patch in speck.patches], share=min(1, amount))
    return window[at].frame.mended({"specks": len(specks), "dustiness": dustiness}, mend if specks else None)


def remove_dust(amount: float, detector: DustDetector) -> Stage[RepairFrame, RepairFrame]:
    return (
        Each[RepairFrame, ReadFrame](lambda frame: ReadFrame(frame, frame.planes()))
        .then(Window(blobs.REACH, partial(_study, detector=detector, amount=amount), scene_of))
        .then(Window(paths.REACH, _with_paths_weighed, scene_of))
        .then(Window(_FRAMES_AROUND, partial(_mended, amount=amount), scene_of))
    )
