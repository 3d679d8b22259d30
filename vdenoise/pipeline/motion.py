"""The one motion pass: each pair of frames is searched for its flow, and tested for a cut and for a repeat."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from vdenoise.backends.schedule import Schedule
from vdenoise.backends.torch_backend import TorchBackend
from vdenoise.backends.transfers import Download
from vdenoise.media.spaces import Space
from vdenoise.motion.cuts import cut_evidence, frame_difference, is_cut, is_repeat, thumbnail_of
from vdenoise.motion.flow import FlowQuality, guide_of
from vdenoise.pipeline.frames import Motion, MovingFrame, PackedFrame
from vdenoise.stages import Delay, Each, Stage, WithPrevious
from vdenoise.tensors.filters import mirror_padded
from vdenoise.tensors.operations import Operations
from vdenoise.tensors.packing import half_luma

_FRAMES_COMPARED = 4
"""A near repeat is known by how much less it differs than so many frames before it, or the one after it."""
_DARK_LUMA = 0.08
_CONTRAST_WINDOW = 15


@dataclass(frozen=True, eq=False)
class _Guided:
    frame: PackedFrame
    guide: Tensor
    thumbnail: Tensor


@dataclass(frozen=True, eq=False)
class _Match:
    """With the frame before."""

    flow: Tensor
    cut_evidence: Download
    difference: Download


_Matched = tuple[PackedFrame, _Match | None]


def _median_of_three(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return torch.maximum(torch.minimum(a, b), torch.minimum(torch.maximum(a, b), c))


def _without_specks(luma: Tensor) -> Tensor:
    x = mirror_padded(luma, 1, 1, 1, 1)
    x = _median_of_three(x[..., :-2], x[..., 1:-1], x[..., 2:])
    return _median_of_three(x[..., :-2, :], x[..., 1:-1, :], x[..., 2:, :])


def _guided(frame: PackedFrame, space: Space, ops: Operations, *, is_damaged: bool) -> _Guided:
    luma = half_luma(frame.pixels.packed, space, ops)
    if not is_damaged:
        guide = guide_of(luma, ops)
        return _Guided(frame, guide, thumbnail_of(guide, ops))
    # Flicker does not change the local contrast, and dust does not survive the median.
    luma = _without_specks(luma).clamp_(min=0)
    mean = ops.box(ops.box(luma, _CONTRAST_WINDOW), _CONTRAST_WINDOW)
    contrast = ((luma - mean) / (mean + _DARK_LUMA)).mul_(0.45).add_(0.5)
    return _Guided(frame, guide_of(contrast, ops), thumbnail_of(luma, ops) * 255)


def _matched(previous: _Guided | None, own: _Guided, backend: TorchBackend, quality: FlowQuality) -> _Matched:
    if previous is None or previous.frame.uploaded.source.run != own.frame.uploaded.source.run:
        return own.frame, None
    flow = backend.flow(own.guide, previous.guide, quality)
    download = backend.transfers.download
    evidence = cut_evidence(own.thumbnail, previous.thumbnail, flow, backend.ops)
    difference = frame_difference(own.frame.pixels.packed, previous.frame.pixels.packed, backend.ops)
    return own.frame, _Match(flow, download(evidence), download(difference))


class _Scenes(Stage[_Matched, MovingFrame]):
    latency = 1

    def __init__(self) -> None:
        self.scene = -1
        self.changes = deque[float](maxlen=_FRAMES_COMPARED)
        self.waiting: _Matched | None = None

    def push(self, matched: _Matched) -> Iterable[MovingFrame]:
        frame, match = matched
        match = None if match is None or is_cut(match.cut_evidence.wait()) else match
        waiting, self.waiting = self.waiting, (frame, match)
        return [self._moving(*waiting, following=match)] if waiting else []

    def flush(self) -> Iterator[MovingFrame]:
        if waiting := self.waiting:
            self.waiting = None
            yield self._moving(*waiting, following=None)

    def _moving(self, frame: PackedFrame, match: _Match | None, following: _Match | None) -> MovingFrame:
        if match is None:
            self.scene += 1
            self.changes.clear()
            return MovingFrame(frame.uploaded, frame.pixels, Motion(self.scene, None, 0.0, is_repeat=False))
        difference = match.difference.wait()
        nearby = [*self.changes, float(following.difference.wait()[0]) if following else 0.0]
        motion = Motion(self.scene, match.flow, float(difference[0]), is_repeat(difference, nearby))
        self.changes.append(motion.change)
        return MovingFrame(frame.uploaded, frame.pixels, motion)


def find_motion(
    backend: TorchBackend, schedule: Schedule, space: Space, quality: FlowQuality, *, is_damaged: bool
) -> Stage[PackedFrame, MovingFrame]:
    """With `is_damaged` it is found in a way that flicker, dust and scratches do not mislead."""
    guiding = Each[PackedFrame, _Guided](lambda frame: _guided(frame, space, backend.ops, is_damaged=is_damaged))
    matching = Each[tuple[_Guided | None, _Guided], _Matched](lambda pair: _matched(*pair, backend, quality))
    matches = guiding.then(WithPrevious()).then(schedule.side_by_side(matching))
    return matches.then(Delay(backend.transfers.delay)).then(_Scenes())
