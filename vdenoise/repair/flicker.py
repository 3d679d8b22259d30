"""Remove jumps of exposure and colour, over the whole frame or a part, and the beat of mains lighting.

Each frame is compared with the aligned one before it. Summing those steps gives the course of the exposure, and what
swings around that course's trend is flicker. A fade or a lamp being switched on goes one way only, and lightning comes
too seldom and too strongly, so none of them counts as swinging.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from vdenoise.media.picture import Array
from vdenoise.repair.exposure import Exposure, exposure_step, shrunk
from vdenoise.repair.frames import Planes, RepairFrame, resized, scene_of
from vdenoise.repair.lamps import Lamps, find_lamps
from vdenoise.stages import Each, Stage, Window, WithPrevious

_TREND_REACH_FRAMES = 22
_PIXEL_REACH_FRAMES = 3
_LAMP_REACH_FRAMES = 2
REACH = _TREND_REACH_FRAMES + _PIXEL_REACH_FRAMES + _LAMP_REACH_FRAMES
_LEAST_SWING = 0.008
"""In the logarithm of the exposure. Smaller swings cannot be told from motion."""
_SWINGING_SHARE = (0.06, 0.11)
"""The correction fades in as the share of frames at which the exposure turns round goes from one to the other."""
_FLASH_LOG_STEP = 0.9
_EVENT_SIGMAS = 4.0
_LEAST_EVENT_LOG_STEP = 0.06
_MOST_SIGMAS = 4.0
_FOLLOWING = (0.1, 0.25)
"""A pixel's correction fades in as it changes by these shares of what the flicker should do to it."""
_LEAST_EXPECTED_CHANGE = 1.5 / 255


@dataclass(frozen=True)
class _Studied:
    frame: RepairFrame
    luma: Array
    step: Exposure


@dataclass(frozen=True)
class _Measured:
    frame: RepairFrame
    small_luma: Array
    flicker: Exposure
    lamps: Lamps | None

    @cached_property
    def luma(self) -> Array:
        return self.frame.planes()[0]


def _study(pair: tuple[tuple[RepairFrame, Planes] | None, tuple[RepairFrame, Planes]]) -> _Studied:
    previous, (frame, planes) = pair
    return _Studied(frame, planes[0], exposure_step(planes, previous[1] if previous else None, frame.flow))


def _swinging(steps: Array, least_swing: float) -> float:
    """From 0 to 1, how surely (frames, nodes) steps go to and fro. The exposure may rest between two of them."""
    counts = (np.abs(steps) > least_swing) & (np.abs(steps) < _FLASH_LOG_STEP)
    latest = np.maximum.accumulate(counts * np.arange(len(steps))[:, None])
    signs = np.take_along_axis(np.sign(steps) * counts, latest, axis=0)
    # Flicker may be in one part of the frame alone.
    turns = np.sort((signs[1:] * signs[:-1] < 0).sum(axis=0))
    count = turns[-1 - len(turns) // 8]
    return float(np.interp(count / len(steps), _SWINGING_SHARE, (0, 1))) if count >= 3 else 0.0


def _flicker(steps: Array, at: int, least_swing: float) -> Array:
    """How far frame `at` is from the trend. `steps` is (frames - 1, nodes)."""
    if len(steps) < 4 or not steps.size or not (sureness := _swinging(steps, least_swing)):
        return np.zeros(steps.shape[1])
    sizes = np.sqrt(np.square(steps - np.median(steps, axis=0)).mean(axis=1))
    jumps = sizes[sizes >= min(least_swing, sizes.max()) / 2]
    usual = np.sqrt(np.mean(np.square(np.minimum(jumps, 3.5 * np.median(jumps)))))
    # The trend is not followed across a step that is far larger than the flicker's.
    stretches = np.concatenate([[0], np.cumsum(sizes > max(_EVENT_SIGMAS * usual, _LEAST_EVENT_LOG_STEP))])
    course = np.concatenate([np.zeros_like(steps[:1]), np.cumsum(steps, axis=0)])
    times = np.arange(len(course)) - at
    weights = (stretches == stretches[at]) * np.minimum(1, (_TREND_REACH_FRAMES + 1 - np.abs(times)) / 4)
    weights = weights / weights.sum()
    centred = times - weights @ times
    mean, spread = weights @ course, weights @ centred**2 + 1e-9
    slope = (weights * centred) @ course / spread
    # A slope that flicker alone would give is no fade. That is steeper, the longer each jump is held.
    chance = len(sizes) / len(jumps) * usual**2 / 2 * np.sum((weights * centred) ** 2) / spread**2
    slope *= max(0, 1 - 4 * chance / (np.mean(slope**2) + 1e-12))
    limit = _MOST_SIGMAS * np.maximum(usual, 1.5 * np.median(np.abs(steps), axis=0)) / np.sqrt(2)
    return np.asarray(sureness * np.clip(course[at] - mean - slope * centred[at], -limit, limit))


def _measured(window: list[_Studied], at: int, amount: float) -> _Measured:
    least = _LEAST_SWING / max(1, amount) ** 2
    parts = zip(*(studied.step for studied in window), strict=True)
    flicker = Exposure(*(min(1, amount) * _flicker(np.array(series)[1:], at, least) for series in parts))
    flows = [flow for studied in window if (flow := studied.frame.flow) is not None][1 - len(window) :]
    lamps = find_lamps([each.luma for each in window], flows, at, min(1, amount))
    return _Measured(window[at].frame, window[at].luma, flicker, lamps)


def _following(window: list[_Measured], at: int) -> Array:
    """From 0 to 255, how far each pixel takes part in the flicker. A burnt-in clock or a burnt-out sky does not."""
    own, small = window[at].luma, window[at].small_luma
    fields = [each.flicker.field(small) for each in window]
    swings = [np.abs(field - fields[at]) for field in fields]
    farthest = np.argsort([-swing.mean() for swing in swings])[:4]
    expected = own.clip(0) * resized(np.mean([swings[t] for t in farthest], axis=0), own.shape)
    changed = np.mean([np.abs(window[t].luma - own) for t in farthest], axis=0)
    low, high = _FOLLOWING
    following = ((changed / (expected + 1e-9) - low) / (high - low)).clip(0, 1)
    return np.where(expected < _LEAST_EXPECTED_CHANGE, 255, following * 255).astype(np.uint8)


def _steadied(planes: Planes, flicker: Exposure, following: Array) -> Planes:
    shares = following * np.float32(1 / 255)
    return [
        old + (new - old) * resized(shares, old.shape) for old, new in zip(planes, flicker.undone(planes), strict=True)
    ]


def _with_steady_exposure(window: list[_Measured], at: int) -> _Measured:
    own = window[at]
    size = own.flicker.size(own.small_luma)
    mend = partial(_steadied, flicker=own.flicker, following=_following(window, at)) if size else None
    return replace(own, frame=own.frame.mended({"flicker": 255 * size}, mend))


def _with_steady_lamps(window: list[_Measured], at: int) -> RepairFrame:
    frame = window[at].frame
    lamps = window[at].lamps
    first = min(max(0, at - 1), len(window) - 3)
    if lamps is None:
        return frame.mended({"lamps": 0}, None)
    three = [each.frame for each in window[first : first + 3]]
    found = {"lamps": 100 * float(lamps.cover.mean())}
    return frame.mended(found, lambda planes: lamps.steadied(planes, [each.planes() for each in three]))


def deflicker(amount: float) -> Stage[RepairFrame, RepairFrame]:
    return (
        Each[RepairFrame, tuple[RepairFrame, Planes]](lambda frame: (frame, shrunk(frame.planes())))
        .then(WithPrevious())
        .then(Each(_study))
        .then(Window(_TREND_REACH_FRAMES, partial(_measured, amount=amount), scene_of))
        .then(Window(_PIXEL_REACH_FRAMES, _with_steady_exposure, scene_of))
        .then(Window(_LAMP_REACH_FRAMES, _with_steady_lamps, scene_of))
    )
