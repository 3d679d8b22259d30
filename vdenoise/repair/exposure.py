"""Measure how exposure and colour change from one frame to the aligned next, over the whole frame and its parts."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import cv2
import numpy as np

from vdenoise.media.picture import Array
from vdenoise.repair.alignment import aligned
from vdenoise.repair.frames import Planes, resized

_ROWS = 72
_COLUMNS = 64
"""The size at which frames are compared."""
_KNOTS = (5, 7)
_TONES = (0.08, 0.25, 0.5, 0.85)
_STIFFNESS = 0.01
_DARK_LUMA = 0.04
_CLIPPED_LUMA = 0.97
_EXPLAINED = (0.7, 1.2)
"""Flicker in a part of the frame is believed as its size, over what it leaves unexplained, rises through these."""
_LIGHT_LUMA = 0.6


class Exposure(NamedTuple):
    """A change of the logarithm of the exposure, in four parts; and one of the colour, in two."""

    whole: Array
    rows: Array
    knots: Array
    tones: Array
    """At each of `_TONES`. Film flickers in its density, which is not the same gain for shadows as for the sky."""
    colour: Array
    """For each plane of colour, in the shadows and in the light."""
    colour_knots: Array

    def field(self, luma: Array) -> Array:
        """The four parts together, for a picture with this `luma`."""
        by_place = resized((self.whole + self.rows[:, None] + _spread(self.knots)[0]).astype(np.float32), luma.shape)
        if not self.tones.any():
            return by_place
        curve = np.interp(np.arange(256) / 255, _TONES, self.tones).astype(np.float32)
        return np.asarray(by_place + cv2.LUT(cv2.convertScaleAbs(luma, alpha=255), curve))

    def size(self, luma: Array) -> float:
        """The root-mean-square of what it does to a picture with this `luma`."""
        colour = sum(float(np.mean(np.square(part))) for part in (self.colour, self.colour_knots) if part.size)
        return float(np.sqrt(np.mean(np.square(self.field(luma) * luma)) + colour))

    def undone(self, planes: Planes) -> Planes:
        gain = np.exp(-self.field(planes[0]))
        luma, *others = (plane * resized(gain, plane.shape) for plane in planes)
        if self.colour.any() or self.colour_knots.any():
            brightness = resized(luma, others[0].shape)
            light = _light(brightness)
            unless_black = (brightness / (3 * _DARK_LUMA)).clip(0, 1)
            casts = zip(others, self.colour.reshape(-1, 2).tolist(), _spread(self.colour_knots), strict=True)
            for plane, (in_shadow, in_light), patches in casts:
                plane -= (in_shadow + (in_light - in_shadow) * light + resized(patches, plane.shape)) * unless_black
        return [luma, *others]


@cache
def _basis() -> Array:
    """(rows * columns, knots): smooth bumps that sum to one."""

    def bumps(length: int, knots: int) -> Array:
        distances = np.linspace(0, knots - 1, length)[:, None] - np.arange(knots)
        weights = np.exp(-np.square(distances / 0.6) / 2)
        return np.asarray(weights / weights.sum(axis=1, keepdims=True), np.float32)

    return np.kron(bumps(_ROWS, _KNOTS[0]), bumps(_COLUMNS, _KNOTS[1]))


def _spread(knots: Array) -> Array:
    """(fields, rows, columns), from the knots of any number of fields."""
    return np.asarray(knots.reshape(-1, _basis().shape[1]) @ _basis().T, np.float32).reshape(-1, _ROWS, _COLUMNS)


def _fitted(basis: Array, values: Array, weights: Array) -> Array:
    """The share of each column of `basis` in `values`, by weighted least squares that lean towards zero."""
    weighted = basis.T * weights.ravel()
    count = basis.shape[1]
    normal = weighted @ basis + _STIFFNESS * (weights.sum() + 1) / count * np.eye(count)
    return np.asarray(np.linalg.solve(normal, weighted @ values.ravel()), np.float32)


def _sureness(change: Array, explained: Array, trust: Array) -> float:
    """Where things move in ways that the flow misses, a change is all over the place, and its parts mean nothing."""
    left = cv2.blur((change - explained).clip(-0.2, 0.2).astype(np.float32), (3, 3))
    return float(np.interp(np.abs(explained).mean() / (_weighted_mean(np.abs(left), trust) + 1e-6), _EXPLAINED, (0, 1)))


def _light(luma: Array) -> Array:
    return np.asarray(np.minimum(luma / _LIGHT_LUMA, 1.5).clip(0))


def _weighted_mean(values: Array, weights: Array, axis: int | None = None) -> Array:
    return np.asarray((values * weights).sum(axis=axis) / (weights.sum(axis=axis) + 1e-3))


def _exposure_parts(luma: Array, luma_then: Array, trust: Array) -> tuple[list[Array], Array]:
    """The four parts of the change, by reweighted least squares; and the final weights."""
    ratio = np.log(luma / luma_then)
    between = np.sqrt(luma * luma_then).ravel()
    whole = np.median(ratio[trust > 0.2 * trust.max()]) if trust.any() else np.float32(0)
    hats = np.column_stack([np.interp(between, _TONES, hat) for hat in np.eye(len(_TONES))]).astype(np.float32)
    basis = np.hstack([_basis(), hats])
    field = np.zeros_like(ratio)
    rows = np.zeros(_ROWS, np.float32)
    for tolerance in (0.1, 0.04, 0.015, 0.008):
        weights = trust / (1 + np.square((ratio - whole - rows[:, None] - field) / tolerance)) ** 1.5
        shares = _fitted(basis, ratio - whole - rows[:, None], weights)
        field = (basis @ shares).reshape(ratio.shape)
        rows = _weighted_mean(ratio - whole - field, weights, axis=1)
    knots, tones = np.split(shares, [-len(_TONES)])
    means = [rows.mean(), knots.mean(), _weighted_mean(hats @ tones, weights.ravel())]
    whole, local = whole + sum(means), rows[:, None] + field - sum(means)
    parts = [cv2.GaussianBlur(rows[:, None], (1, 3), 0.6)[:, 0], knots, tones]
    sureness = _sureness(ratio - whole, local, trust)
    return [np.atleast_1d(whole), *((part - mean) * sureness for part, mean in zip(parts, means, strict=True))], weights


def _colour_step(change: Array, luma: Array, weights: Array, trust: Array) -> tuple[Array, Array]:
    """The two parts of the `change` of one plane of colour."""
    shares = np.stack([1 - _light(luma), _light(luma)]).reshape(2, -1)
    weighted = shares * weights.ravel()
    normal = weighted @ shares.T + _STIFFNESS * (weights.sum() + 1) * np.array([[1.01, -1], [-1, 1.01]]) / 4
    cast = np.linalg.solve(normal, weighted @ change.ravel())
    rest = change - (cast @ shares).reshape(change.shape)
    knots = _fitted(_basis(), rest, weights)
    patches = _spread(knots)[0]
    return cast * _sureness(change, change - rest + patches, trust), knots * _sureness(rest, patches, trust)


def exposure_step(planes: Planes, previous: Planes | None, flow: Array | None) -> Exposure:
    """From the `previous` frame's planes to these. Both are `shrunk`."""
    if previous is None or flow is None:
        knots = _basis().shape[1]
        colours = len(planes) - 1
        return Exposure(*map(np.zeros, (1, _ROWS, knots, len(_TONES), 2 * colours, knots * colours)))
    now = [resized(plane, (_ROWS, _COLUMNS)) for plane in planes]
    then = [resized(aligned(plane, flow, cv2.INTER_LINEAR), (_ROWS, _COLUMNS)) for plane in previous]
    darker = np.minimum(now[0], then[0])
    brighter = np.maximum(now[0], then[0])
    trust = (darker > _DARK_LUMA) * (brighter < _CLIPPED_LUMA) * darker / (darker.clip(0) + 0.15)
    luma, luma_then = np.maximum(now[0], _DARK_LUMA), np.maximum(then[0], _DARK_LUMA)
    exposure, weights = _exposure_parts(luma, luma_then, trust)
    changes = (own - other * luma / luma_then for own, other in zip(now[1:], then[1:], strict=True))
    colour = [_colour_step(change, luma, weights, trust) for change in changes]
    casts, patches = (np.ravel([parts[index] for parts in colour]) for index in (0, 1))
    return Exposure._make([*exposure, casts, patches])


def shrunk(planes: Planes) -> Planes:
    return [resized(plane, (2 * _ROWS, 4 * _COLUMNS)) for plane in planes]
