"""Keep a scene's noise map up to date, without running the estimator on every frame."""

from __future__ import annotations

from collections import deque

import cv2
import numpy as np
import torch

from vdenoise.media.picture import Array
from vdenoise.media.spaces import pad_to
from vdenoise.motion.flow import planar_flow, remap_packed
from vdenoise.noise.bands import BLOCK
from vdenoise.noise.estimator import NoiseEstimator, from_log

_ESTIMATE_EVERY = 8
_SECOND_ESTIMATE = 3
"""A scene starts with a keyframe, whose noise is not that of the rest, so it is soon looked at again."""
_ESTIMATES_AVERAGED = 2
_AGREEMENT = 0.3
"""Earlier estimates count only where their logarithm is about this close to the newest."""
_CELL = 32
_QUIET_SIDE = 0.25
_JUMP, _JUMPED_SHARE = 0.4, 0.04
"""The estimator runs at once when the finest detail changes by this logarithm in this share of the cells."""


def _activity(frame: Array) -> Array:
    """The logarithm of the finest diagonal detail, which is mostly noise, for each cell of 64x64 pixels."""
    diagonal = cv2.absdiff(frame[0] + frame[3], frame[1] + frame[2])
    cells = [max(1, side // _CELL) for side in diagonal.shape[::-1]]
    return np.asarray(np.log(cv2.resize(diagonal, cells, interpolation=cv2.INTER_AREA) + 1.5 / 255))


def _padding(frame: Array) -> int:
    """The width, in blocks, of the blurred or plain sides that upright video is given. 0 if there are none."""
    diagonal = cv2.absdiff(frame[0, ::4] + frame[3, ::4], frame[1, ::4] + frame[2, ::4]).mean(axis=0)
    columns = diagonal[: len(diagonal) // BLOCK * BLOCK].reshape(-1, BLOCK).mean(axis=1)
    if len(columns) < 8:
        return 0
    is_busy = columns > _QUIET_SIDE * np.median(columns[len(columns) * 3 // 8 : len(columns) * 5 // 8])
    left, right = int(is_busy.argmax()), int(is_busy[::-1].argmax())
    is_padded = abs(left - right) <= 1 and min(left, right) >= 2 and is_busy[left : len(columns) - right].all()
    return min(left, right) if is_padded else 0


class NoiseTracker:
    """For the `yuv420` frames of one scene, in order. A map is (bands, rows, columns), with blocks of 16x16 pixels.

    It forgets within sixteen frames, so a job that resumes soon has the maps of an unbroken one.
    """

    def __init__(self, estimator: NoiseEstimator) -> None:
        self.estimator = estimator
        self.estimates: deque[Array] = deque(maxlen=_ESTIMATES_AVERAGED)
        self.period, self.frames = -1, 0
        self.activity = self.levels = np.zeros(0, np.float32)

    def update(self, number: int, frame: Array, neighbour: Array | None = None, flow: Array | None = None) -> Array:
        """The map of the frame that has `number` in its video, given flow(frame, neighbour) as (h, w, 2)."""
        activity, period = _activity(frame), number // _ESTIMATE_EVERY
        is_due, self.frames = period != self.period or self.frames == _SECOND_ESTIMATE, self.frames + 1
        if is_due or np.mean(np.abs(activity - self.activity) > _JUMP) > _JUMPED_SHARE:
            self.period, self.activity = period, activity
            self.estimates.append(self._estimate(frame, neighbour, flow))
            self.levels = from_log(torch.from_numpy(self._averaged())).numpy()
        return self.levels

    @torch.no_grad()
    def _estimate(self, frame: Array, neighbour: Array | None, flow: Array | None) -> Array:
        if neighbour is None or flow is None:
            change, has_neighbour = np.zeros_like(frame), torch.zeros(1, 1, 1, 1)
        else:
            change, has_neighbour = frame - remap_packed(neighbour, planar_flow(flow)), torch.ones(1, 1, 1, 1)
        inputs = [torch.from_numpy(pad_to(array, BLOCK))[None] for array in (frame, change)]
        logs = self.estimator(*inputs, has_neighbour)[0].contiguous()
        if sides := _padding(frame):
            # The estimator judges each block by the rest of the frame, so quiet sides would mislead it.
            middle = (tensor[..., sides * BLOCK : -sides * BLOCK].contiguous() for tensor in inputs)
            logs[..., sides:-sides] = self.estimator(*middle, has_neighbour)[0]
        return np.asarray(logs.numpy())

    def _averaged(self) -> Array:
        estimates = np.stack(self.estimates)
        distances = [cv2.blur(step, (3, 3)) for step in (estimates - estimates[-1]).mean(axis=1)]
        weights = np.exp(-np.square(np.stack(distances)[:, None] / _AGREEMENT))
        return np.asarray((estimates * weights).sum(axis=0) / weights.sum(axis=0))
