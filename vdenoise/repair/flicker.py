"""Remove jumps of exposure and colour, over the whole frame or a part, and the rolling bands of mains lighting.

Each frame is compared with the aligned one before it. Summing those steps gives the course of the exposure, and what
swings around that course's trend is flicker. A fade or a lamp being switched on goes one way only, and lightning comes
too seldom and too strongly, so none of them counts as swinging.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial

import cv2
import numpy as np

from vdenoise.media.picture import Array
from vdenoise.repair.frames import Planes, RepairFrame, resized, scene_of
from vdenoise.repair.motion import aligned
from vdenoise.stages import Chain, Each, Stage, Window, WithPrevious

REACH = 14
_ROWS, _COLUMNS = 72, 64
"""The size at which frames are compared."""
_KNOTS = (5, 7)
_STIFFNESS = 0.01
_DARK, _CLIPPED = 0.04, 0.97
_LEAST_SWING = 0.008
"""In the logarithm of the exposure. Smaller swings cannot be told from motion."""
_SWINGING_SHARE = (0.1, 0.2)
"""The correction fades in as the share of frames at which the exposure turns round goes from one to the other."""
_EXPLAINED = (0.7, 1.2)
"""Flicker in a part of the frame is believed as its size, over what it leaves unexplained, rises through these."""
_LIGHT = 0.6
_FLASH = 0.4
_EVENT_SIGMAS, _LEAST_EVENT = 4.0, 0.06
_MOST_SIGMAS = 4.0


@dataclass(frozen=True)
class _Exposure:
    """A change of the logarithm of the exposure, in three parts, and one of the colour in the shadows and the light."""

    whole: Array
    rows: Array
    knots: Array
    colour: Array


@dataclass(frozen=True)
class _Studied:
    frame: RepairFrame
    step: _Exposure


@cache
def _basis() -> Array:
    """(rows * columns, knots): smooth bumps that sum to one."""

    def bumps(length: int, knots: int) -> Array:
        distances = np.linspace(0, knots - 1, length)[:, None] - np.arange(knots)
        weights = np.exp(-np.square(distances / 0.6) / 2)
        return np.asarray(weights / weights.sum(axis=1, keepdims=True), np.float32)

    return np.kron(bumps(_ROWS, _KNOTS[0]), bumps(_COLUMNS, _KNOTS[1]))


def _weighted_mean(values: Array, weights: Array, axis: int | None = None) -> Array:
    return np.asarray((values * weights).sum(axis=axis) / (weights.sum(axis=axis) + 1e-3))


def _fit(ratio: Array, trust: Array) -> tuple[Array, Array, Array, Array]:
    """The three parts of a logarithmic `ratio`, by reweighted least squares; and the final weights."""
    whole = np.median(ratio[trust > 0.2 * trust.max()]) if trust.any() else np.float32(0)
    rows, knots, basis = np.zeros(_ROWS, np.float32), np.zeros(_basis().shape[1], np.float32), _basis()
    field, weights = np.zeros_like(ratio), trust
    for tolerance in (0.1, 0.04, 0.015, 0.008):
        weights = trust / (1 + np.square((ratio - whole - rows[:, None] - field) / tolerance)) ** 1.5
        rows = _weighted_mean(ratio - whole - field, weights, axis=1)
        weighted = basis.T * weights.ravel()
        normal = weighted @ basis + _STIFFNESS * (weights.sum() + 1) / len(knots) * np.eye(len(knots))
        knots = np.linalg.solve(normal, weighted @ (ratio - whole - rows[:, None]).ravel()).astype(np.float32)
        field = (basis @ knots).reshape(ratio.shape)
    shift = rows.mean() + knots.mean()
    rows = cv2.GaussianBlur(rows[:, None] - rows.mean(), (1, 3), 0.6)[:, 0]
    return np.atleast_1d(whole + shift), rows, knots - knots.mean(), weights


def _step(planes: Planes, previous: Planes | None, flow: Array | None) -> _Exposure:
    if previous is None or flow is None:
        return _Exposure(np.zeros(1), np.zeros(_ROWS), np.zeros(_basis().shape[1]), np.zeros(2 * len(planes) - 2))
    now = [resized(plane, (_ROWS, _COLUMNS)) for plane in planes]
    then = [resized(aligned(plane, flow, cv2.INTER_LINEAR), (_ROWS, _COLUMNS)) for plane in previous]
    darker, brighter = np.minimum(now[0], then[0]), np.maximum(now[0], then[0])
    trust = (darker > _DARK) * (brighter < _CLIPPED) * darker / (darker.clip(0) + 0.15)
    luma, luma_then = np.maximum(now[0], _DARK), np.maximum(then[0], _DARK)
    whole, rows, knots, weights = _fit(np.log(luma / luma_then), trust)
    shares = np.stack([1 - _light(luma), _light(luma)]).reshape(2, -1)
    weighted = shares * weights.ravel()
    normal = weighted @ shares.T + _STIFFNESS * (weights.sum() + 1) * np.array([[1.01, -1], [-1, 1.01]]) / 4
    changes = [(a - b * luma / luma_then).ravel() for a, b in zip(now[1:], then[1:], strict=True)]
    colour = np.array([np.linalg.solve(normal, weighted @ change) for change in changes]).ravel()
    # Where things move in ways that the flow misses, the ratio is all over the place, and its parts mean nothing.
    local = rows[:, None] + (_basis() @ knots).reshape(luma.shape)
    left = cv2.blur((np.log(luma / luma_then) - whole - local).clip(-0.2, 0.2).astype(np.float32), (3, 3))
    unexplained = float(_weighted_mean(np.abs(left), trust))
    sureness = np.interp(np.abs(local).mean() / (unexplained + 1e-6), _EXPLAINED, (0, 1))
    return _Exposure(whole, rows * sureness, knots * sureness, colour)


def _light(luma: Array) -> Array:
    return np.asarray(np.minimum(luma / _LIGHT, 1.5).clip(0))


def _shrunk(frame: RepairFrame) -> tuple[RepairFrame, Planes]:
    return frame, [resized(plane, (2 * _ROWS, 4 * _COLUMNS)) for plane in frame.planes()]


def _study(pair: tuple[tuple[RepairFrame, Planes] | None, tuple[RepairFrame, Planes]]) -> _Studied:
    previous, (frame, planes) = pair
    return _Studied(frame, _step(planes, previous[1] if previous else None, frame.rough_flow))


def _swinging(steps: Array, least_swing: float) -> float:
    """From 0 to 1, how surely (frames, nodes) steps go to and fro."""
    before, after = steps[:-1], steps[1:]
    smaller, larger = np.minimum(np.abs(before), np.abs(after)), np.maximum(np.abs(before), np.abs(after))
    # A slow wave turns gently, so the steps on either side of the turn count too.
    wider = np.abs(np.pad(steps, ((1, 1), (0, 0))))
    swing = np.maximum(smaller, np.minimum(wider[:-3] + wider[1:-2], wider[2:-1] + wider[3:]) / 2)
    turns = (before * after < 0) & (swing > least_swing) & (larger < _FLASH)
    # Flicker may be in one part of the frame alone.
    counts = np.sort(turns.sum(axis=0))
    count = counts[-1 - len(counts) // 8]
    return float(np.interp(count / len(turns), _SWINGING_SHARE, (0, 1))) if count >= 3 else 0.0


def _flicker(steps: Array, at: int, least_swing: float) -> Array:
    """How far frame `at` is from the trend. `steps` is (frames - 1, nodes)."""
    if len(steps) < 4 or not steps.size or not (sureness := _swinging(steps, least_swing)):
        return np.zeros(steps.shape[1])
    sizes = np.sqrt(np.square(steps - np.median(steps, axis=0)).mean(axis=1))
    usual = np.sqrt(np.mean(np.square(np.minimum(sizes, 3.5 * np.median(sizes)))))
    # The trend is not followed across a step that is far larger than the flicker's.
    stretches = np.concatenate([[0], np.cumsum(sizes > max(_EVENT_SIGMAS * usual, _LEAST_EVENT))])
    course = np.concatenate([np.zeros_like(steps[:1]), np.cumsum(steps, axis=0)])
    times = np.arange(len(course)) - at
    weights = (stretches == stretches[at]) * np.minimum(1, (REACH + 1 - np.abs(times)) / 4)
    weights = weights / weights.sum()
    centred = times - weights @ times
    mean, spread = weights @ course, weights @ centred**2 + 1e-9
    slope = (weights * centred) @ course / spread
    # A slope that flicker alone would give is no fade.
    chance = usual**2 / 2 * np.sum((weights * centred) ** 2) / spread**2
    slope *= max(0, 1 - 4 * chance / (np.mean(slope**2) + 1e-12))
    limit = _MOST_SIGMAS * np.maximum(usual, 1.5 * np.median(np.abs(steps), axis=0)) / np.sqrt(2)
    return np.asarray(sureness * np.clip(course[at] - mean - slope * centred[at], -limit, limit))


def _steadied(planes: Planes, exposure: Array, colour: Array) -> Planes:
    gain = np.exp(-exposure)
    luma = planes[0] * resized(gain, planes[0].shape)
    others = [plane * resized(gain, plane.shape) for plane in planes[1:]]
    if colour.any():
        brightness = resized(luma, others[0].shape)
        light, unless_black = _light(brightness), (brightness / (3 * _DARK)).clip(0, 1)
        for plane, (in_shadow, in_light) in zip(others, colour.reshape(-1, 2).tolist(), strict=True):
            plane -= (in_shadow + (in_light - in_shadow) * light) * unless_black
    return [luma, *others]


def _mended(window: list[_Studied], at: int, amount: float) -> RepairFrame:
    least, steps = _LEAST_SWING / max(1, amount) ** 2, [studied.step for studied in window]
    whole, rows, knots, colour = (
        min(1, amount) * _flicker(np.array(series)[1:], at, least)
        for series in zip(*((s.whole, s.rows, s.knots, s.colour) for s in steps), strict=True)
    )
    exposure = (whole + rows[:, None] + (_basis() @ knots).reshape(_ROWS, _COLUMNS)).astype(np.float32)
    size = float(np.sqrt(np.mean(np.square(exposure)) + np.sum(np.square(colour))))
    mend = partial(_steadied, exposure=exposure, colour=colour) if size else None
    return window[at].frame.mended("flicker", size, mend)


def deflicker(amount: float) -> Stage[RepairFrame, RepairFrame]:
    return Chain(Each(_shrunk), WithPrevious(), Each(_study), Window(REACH, partial(_mended, amount=amount), scene_of))
