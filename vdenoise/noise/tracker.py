"""Keep a scene's noise map up to date, without running the estimator on every frame."""

from __future__ import annotations

from collections import deque

import numpy as np
import torch
from torch import Tensor

from vdenoise.media.picture import Array
from vdenoise.noise.bands import BLOCK
from vdenoise.noise.estimator import NoiseEstimator, from_log
from vdenoise.tensors.filters import box, pad_to
from vdenoise.tensors.operations import PLAIN, Operations

_FRAMES_BETWEEN_ESTIMATES = 8
_SECOND_ESTIMATE = 3
"""A scene starts with a keyframe, whose noise is not that of the rest, so it is soon looked at again."""
_ESTIMATES_AVERAGED = 2
_AGREEMENT = 0.3
"""Earlier estimates count only where their logarithm is about this close to the newest."""
_CELL_POSITIONS = 32
_QUIET_SIDE_SHARE = 0.25
_JUMP = 0.4
"""The change of the finest detail, as a logarithm, that counts as a jump."""
_JUMPED_SHARE = 0.04
"""The estimator runs at once when this share of the cells has jumped."""


def finest_detail(frame: Tensor, ops: Operations = PLAIN) -> tuple[Tensor, Tensor]:
    """A `yuv420` frame's diagonal detail, which is mostly noise: for each cell of 64x64 pixels, and for each column."""
    diagonal = (frame[:, :1] + frame[:, 3:4]).sub_(frame[:, 1:2]).sub_(frame[:, 2:3]).abs_()
    return ops.shrink(diagonal, [max(1, side // _CELL_POSITIONS) for side in frame.shape[2:]]), diagonal[
        0, 0, ::4
    ].mean(dim=0)


def _padding(diagonal: Array) -> int:
    """The width, in blocks, of the blurred or plain sides that upright video is given. 0 if there are none."""
    columns = diagonal[: len(diagonal) // BLOCK * BLOCK].reshape(-1, BLOCK).mean(axis=1)
    if len(columns) < 8:
        return 0
    is_busy = columns > _QUIET_SIDE_SHARE * np.median(columns[len(columns) * 3 // 8 : len(columns) * 5 // 8])
    left, right = int(is_busy.argmax()), int(is_busy[::-1].argmax())
    is_padded = abs(left - right) <= 1 and min(left, right) >= 2 and is_busy[left : len(columns) - right].all()
    return min(left, right) if is_padded else 0


class NoiseTracker:
    """For the `yuv420` frames of one scene, in order. A map is (1, bands, rows, columns), with blocks of 16x16 pixels.

    It forgets within sixteen frames, so a job that resumes soon has the maps of an unbroken one.
    """

    def __init__(self, estimator: NoiseEstimator, ops: Operations = PLAIN) -> None:
        self.estimator, self.ops = estimator, ops
        self.estimates: deque[Tensor] = deque(maxlen=_ESTIMATES_AVERAGED)
        self.period = -1
        self.frames = 0
        self.activity = np.zeros(0)

    def is_due(self, number: int, cells: Array) -> bool:
        """Whether the next frame needs a new map. `number` is its number in its video, `cells` its `finest_detail`."""
        activity = np.log(cells + 1.5 / 255)
        period = number // _FRAMES_BETWEEN_ESTIMATES
        is_due, self.frames = period != self.period or self.frames == _SECOND_ESTIMATE, self.frames + 1
        if is_due or np.mean(np.abs(activity - self.activity) > _JUMP) > _JUMPED_SHARE:
            self.period, self.activity = period, activity
            return True
        return False

    @torch.no_grad()
    def update(
        self, frame: Tensor, columns: Array, neighbour: Tensor | None = None, flow: Tensor | None = None
    ) -> Tensor:
        """The new map, given the `finest_detail` of the frame's columns and flow(frame, neighbour)."""
        if neighbour is None or flow is None:
            change = torch.zeros_like(frame)
            has_neighbour = frame.new_zeros(1, 1, 1, 1)
        else:
            change = frame - self.ops.warp_frame(neighbour, flow, "yuv420")
            has_neighbour = frame.new_ones(1, 1, 1, 1)
        change = pad_to(change, BLOCK)
        inputs = [pad_to(frame, BLOCK), change]
        logs = self.estimator(*inputs, has_neighbour).contiguous()
        if sides := _padding(columns):
            # The estimator judges each block by the rest of the frame, so quiet sides would mislead it.
            middle = (tensor[..., sides * BLOCK : -sides * BLOCK].contiguous() for tensor in inputs)
            logs[..., sides:-sides] = self.estimator(*middle, has_neighbour)
        self.estimates.append(logs)
        estimates = torch.cat(list(self.estimates))
        distances = box((estimates - logs).mean(dim=1)[None], 3).transpose(0, 1)
        weights = torch.exp(-(distances / _AGREEMENT).square())
        return from_log((estimates * weights).sum(dim=0, keepdim=True) / weights.sum(dim=0, keepdim=True))
