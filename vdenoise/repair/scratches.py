"""Remove upright scratches.

A scratch is a thin line through much of the frame's height that does not keep its place in the scene: it wanders,
or stands still while the scene moves. A pole or a door frame keeps its place. Most scratches let the picture show
through, so that is recovered rather than painted over.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import cv2
import numpy as np

from vdenoise.media.picture import Array
from vdenoise.repair.frames import Planes, RepairFrame, resized, robust_sigma, scene_of
from vdenoise.stages import Each, Stage, Window

REACH = 5
_BANDS = 16
_ROWS_IN_BAND = 12
_STANDARD_WIDTH = 640
"""Lengths in pixels are for frames up to this wide, and grow with wider ones."""
_HALF_WIDTH_PIXELS = 3
_LEAST_CONTRAST = 5 / 255
_LEAST_HEIGHT = 0.45
"""A share of the frame's height."""
_WHOLE_HEIGHT_SHARE = 0.85
_MOST_STEP = 3.6
"""In pixels from one frame to the next."""
_LEAST_WANDER = 0.3
"""In pixels, as a standard deviation."""
_LEAST_DRIFT = 2.0
"""In pixels against the scene."""
_MOST_OPACITY = 0.8
_MOST_OVERSHOOT = 8 / 255
_MOST_LINES = 40
_MOST_SLIP = 0.45
"""The share of its travel by which a line of the scene may differ from the flow around it."""


@dataclass(frozen=True)
class _Line:
    column: float
    sign: int
    height: float
    """The share of the frame's height in which it shows."""
    shift: float = 0.0
    """How far its own surroundings have moved to the right since the last frame."""


@dataclass(frozen=True)
class _Studied:
    frame: RepairFrame
    lines: list[_Line]
    scale: float
    """Its width over the standard, or 1."""
    shift: float
    """How far the scene has moved to the right since the last frame."""


def _band_medians(values: Array) -> Array:
    """(rows, columns) to (bands, columns)."""
    bands = max(1, min(_BANDS, len(values) // 4))
    ranked = np.sort(values[: len(values) // bands * bands].reshape(bands, -1, values.shape[1]), axis=1)
    return np.asarray((ranked[:, (ranked.shape[1] - 1) // 2] + ranked[:, ranked.shape[1] // 2]) / 2)


def _find_lines(luma: Array, scale: float, least_contrast: float) -> list[_Line]:
    half = round(_HALF_WIDTH_PIXELS * scale)
    rows = luma[:: max(1, len(luma) // (_BANDS * _ROWS_IN_BAND))]
    if rows.shape[1] <= 4 * half:
        return []
    centre = rows[:, half:-half]
    sides = [_band_medians(centre - side) for side in (rows[:, : -2 * half], rows[:, 2 * half :])]
    lines = []
    for sign in (1, -1):
        # A line stands out from both sides, which an edge does not.
        contrast = np.minimum(sign * sides[0], sign * sides[1])
        height = (contrast > max(least_contrast, 1.5 * robust_sigma(sides[0]))).mean(axis=0)
        strength = np.median(sign * (sides[0] + sides[1]), axis=0).clip(0)
        is_peak = strength == cv2.dilate(strength[None], np.ones((1, half + 1 - half % 2), np.uint8))[0]
        for x in np.flatnonzero(is_peak & (height >= _LEAST_HEIGHT) & (strength > 0)).tolist():
            near = np.arange(max(0, x - half + 1), min(len(strength), x + half))
            column = np.average(near, weights=strength[near] ** 2) + half
            lines.append(_Line(float(column), sign, float(height[x])))
    return sorted(lines, key=lambda line: -line.height)[:_MOST_LINES]


def _study(frame: RepairFrame, amount: float) -> _Studied:
    luma, flow = frame.planes()[0], frame.flow
    scale = max(1, luma.shape[1] / _STANDARD_WIDTH)
    lines = _find_lines(luma, scale, _LEAST_CONTRAST / max(1, amount))
    if flow is None:
        return _Studied(frame, lines, scale, 0.0)
    cell = luma.shape[1] / flow.shape[1]
    shifts = -cell * flow[..., 0]
    lines = [replace(line, shift=float(np.median(shifts[:, int(line.column / cell)]))) for line in lines]
    return _Studied(frame, lines, scale, float(np.median(shifts)))


def _track(window: list[_Studied], at: int, line: _Line, scene: Array) -> dict[int, _Line]:
    """The line in each frame in which it can be followed, as it moves with `scene` or not at all."""
    track = {at: line}
    for frames in (range(at + 1, len(window)), range(at - 1, -1, -1)):
        last = at
        for t in frames:
            expected = track[last].column + scene[t] - scene[last]
            others = [other for other in window[t].lines if other.sign == line.sign]
            nearest = min(others, key=lambda other: abs(other.column - expected), default=None)
            if nearest and abs(nearest.column - expected) <= _MOST_STEP * window[at].scale:
                track[t], last = nearest, t
            elif abs(t - last) > 1:
                break
    return track


def _moves_with_its_surroundings(track: dict[int, _Line]) -> bool:
    """As the seam of a near door does, whatever the rest of the scene does."""
    steps = [(line.column - track[t - 1].column, line.shift) for t, line in track.items() if t - 1 in track]
    return sum(abs(step - shift) for step, shift in steps) < _MOST_SLIP * sum(abs(step) for step, _ in steps)


def _wander(times: Array, positions: Array) -> float:
    """What is left after a steady movement, which a nearer object has too."""
    return float(np.std(positions - np.polyval(np.polyfit(times, positions, 1), times)))


def _is_scratch(window: list[_Studied], at: int, line: _Line) -> bool:
    scene = np.cumsum([studied.shift for studied in window])
    scale = window[at].scale
    with_scene, on_screen = (_track(window, at, line, course) for course in (scene, 0 * scene))
    track = max(with_scene, on_screen, key=len)
    if len(track) < 3:
        return len(window) >= 3 and line.height >= _WHOLE_HEIGHT_SHARE
    if _moves_with_its_surroundings(track):
        return False
    times, columns = np.array(list(track)), np.array([each.column for each in track.values()])
    drift = np.ptp(columns - scene[times])
    stands_still = drift > _LEAST_DRIFT * scale and np.ptp(columns) < 0.5 * np.ptp(scene[times])
    wander = min(_wander(times, columns - scene[times]), _wander(times, columns))
    # A scratch may also happen to wander steadily for a while, but seldom at an even pace.
    pace = np.diff((columns - scene[times])[np.argsort(times)]) / np.diff(np.sort(times))
    is_uneven = np.ptp(pace) > 3 * _LEAST_WANDER * scale
    return bool(
        wander > _LEAST_WANDER * scale or (is_uneven and wander > 0.2 * scale) or (stands_still and line.height >= 0.7)
    )


@dataclass(frozen=True)
class _Veil:
    """A scratch over the columns from `left`: how much of each band and column it covers, with white or black."""

    left: int
    opacity: Array
    level: float


def _across(strip: Array) -> Array:
    """The inner columns of a strip, interpolated between its outer two."""
    share = np.linspace(0, 1, strip.shape[1], dtype=np.float32)[1:-1]
    return np.asarray(strip[:, :1] * (1 - share) + strip[:, -1:] * share)


def _veils(luma: Array, lines: list[_Line], scale: float) -> list[_Veil]:
    half = round(_HALF_WIDTH_PIXELS * scale)
    veils = []
    spans = [(round(line.column) - half, round(line.column) + half + 1, line.sign) for line in lines]
    for left, right, sign in spans:
        # The picture is taken from beyond any scratches that lie close together.
        outer_left = min(a for a, b, _ in spans if a <= left < b - 1)
        outer_right = max(b for a, b, _ in spans if a + 1 < right <= b)
        if outer_left < 0 or outer_right > luma.shape[1]:
            continue
        inner = slice(left - outer_left, right - outer_left - 2)
        behind = _across(luma[:, outer_left:outer_right])[:, inner]
        level = float(sign > 0)
        room = sign * np.maximum(sign * (level - behind), 0.04)
        shares = (luma[:, left + 1 : right - 1] - behind) / room
        bands = _band_medians(shares)
        strengths = bands[:, half - 1]
        present = strengths > 0.4 * np.quantile(strengths, 0.75)
        if not present.any():
            continue
        profile = np.median(bands[present], axis=0).clip(0, 1)
        along = (bands @ profile / (profile @ profile + 1e-9)).clip(0, 1.5)
        along = cv2.medianBlur(along.astype(np.float32)[:, None], 3)[:, 0]
        # Small differences from band to band are the picture's.
        along = np.where(np.abs(along - 1) < 0.25, 1, along)
        veils.append(_Veil(left + 1, np.outer(along, profile).astype(np.float32), level))
    return veils


def _within_reason(mended: Array, plane: Array, columns: slice) -> Array:
    """Between what the columns are and what lies beside them. In a gap of a scratch, undoing it paints its opposite."""
    strip = plane.take(range(columns.start - 1, columns.stop + 1), axis=1, mode="clip")
    own = strip[:, 1:-1]
    beside = _across(strip)
    return np.asarray(mended.clip(np.minimum(own, beside) - _MOST_OVERSHOOT, np.maximum(own, beside) + _MOST_OVERSHOOT))


def _unveiled(planes: Planes, veils: list[_Veil], share: float) -> Planes:
    luma = planes[0].copy()
    others = [plane.copy() for plane in planes[1:]]
    for veil in veils:
        columns = slice(veil.left, veil.left + veil.opacity.shape[1])
        opacity = cv2.resize(veil.opacity, (veil.opacity.shape[1], len(luma))) * np.float32(share)
        clear = 1 - np.minimum(opacity, _MOST_OPACITY)
        recovered = (luma[:, columns] - (1 - clear) * veil.level) / clear
        painted = _across(luma[:, columns.start - 1 : columns.stop + 1])
        result = recovered + (painted - recovered) * ((opacity - 0.55) / (_MOST_OPACITY - 0.55)).clip(0, 1)
        luma[:, columns] = _within_reason(result, luma, columns)
        for plane in others:
            step = round(luma.shape[1] / plane.shape[1])
            first, last = columns.start // step, -(-columns.stop // step)
            margins = ((0, 0), (columns.start - first * step, last * step - columns.stop))
            clear_here = resized(np.pad(clear, margins, constant_values=1), plane[:, first:last].shape)
            plane[:, first:last] = _within_reason(plane[:, first:last] / clear_here, plane, slice(first, last))
    return [luma, *others]


def _mended(window: list[_Studied], at: int, amount: float) -> RepairFrame:
    frame = window[at].frame
    lines = [line for line in window[at].lines if _is_scratch(window, at, line)]
    veils = _veils(frame.planes()[0], lines, window[at].scale) if lines else []
    mend = partial(_unveiled, veils=veils, share=min(1, amount))
    return frame.mended({"scratches": len(veils)}, mend if veils else None)


def remove_scratches(amount: float) -> Stage[RepairFrame, RepairFrame]:
    return Each(partial(_study, amount=amount)).then(Window(REACH, partial(_mended, amount=amount), scene_of))
