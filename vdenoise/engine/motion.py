"""The one motion pass: each pair of frames is searched for its flow and tested for a cut, once.

With repairs that happens before them, on the CPU, and the network's flow is then only refined on the repaired frames.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import cv2
import torch

from vdenoise.engine.backends.link import Parcel
from vdenoise.engine.backends.torch_backend import TorchBackend
from vdenoise.engine.frames import StreamFrame
from vdenoise.media.picture import Array, to_uint8
from vdenoise.motion.cuts import cut_evidence, is_cut, is_repeat, thumbnail_of
from vdenoise.motion.flow import FlowQuality, dis_flow, planar_flow, resize_flow
from vdenoise.repair.frames import RepairFrame, resized
from vdenoise.stages import Chain, Delay, Each, Groups, Stage, WithPrevious

MOST_IN_A_ROW = 5
"""Of frames that show one picture, and are denoised as one."""
_MAX_GUIDE_WIDTH = 640
_ROUGH_SHRINK = 3
_DARK = 0.08


def _steady_guides(luma: Array) -> tuple[Array, Array]:
    """The luma at half its size or less and without specks, and its local contrast, which flicker does not change."""
    shrink = max(2, luma.shape[1] / _MAX_GUIDE_WIDTH)
    small = resized(luma, [max(1, round(side / shrink)) for side in luma.shape]).clip(0)
    small = cv2.GaussianBlur(cv2.medianBlur(small, 3), (3, 3), 0.6)
    mean = cv2.blur(cv2.blur(small, (15, 15)), (15, 15))
    return to_uint8(small), to_uint8(0.5 + 0.45 * (small - mean) / (mean + _DARK))


class MotionBeforeRepairs(Stage[RepairFrame, RepairFrame]):
    """Finds flow and cuts in a way that flicker, dust and scratches do not mislead."""

    def __init__(self) -> None:
        self.scene = 0
        self.previous: tuple[int, Array, Array] | None = None

    def push(self, frame: RepairFrame) -> list[RepairFrame]:
        (plain, contrast), rough, change = _steady_guides(frame.planes()[0]), None, 0.0
        if self.previous and self.previous[0] == frame.scene:
            _, plain_before, contrast_before = self.previous
            flow, change = dis_flow(contrast, contrast_before), float(cv2.absdiff(plain, plain_before).mean())
            now, before = (thumbnail_of(torch.from_numpy(image).float()[None, None]) for image in (plain, plain_before))
            if not is_cut(cut_evidence(now, before, torch.from_numpy(planar_flow(flow))[None]).numpy()):
                rough = resize_flow(flow, [max(1, side // _ROUGH_SHRINK) for side in plain.shape])
        self.previous, self.scene = (frame.scene, plain, contrast), self.scene + (rough is None)
        return [replace(frame, scene=self.scene, form=frame.scene, rough_flow=rough, change=change)]


@dataclass(frozen=True)
class _Matched:
    frame: StreamFrame
    is_repeat: Parcel | None = None
    cut_evidence: Parcel | None = None


def _matched(
    previous: StreamFrame | None, frame: StreamFrame, backend: TorchBackend, quality: FlowQuality | None
) -> _Matched:
    if previous is None or previous.scene != frame.scene:
        return _Matched(frame)
    fetch = backend.link.fetch
    flow, frame.from_previous = backend.flows(frame.guide, previous.guide, quality, frame.rough_flow)
    frame.to_previous, frame.flow_sample = flow, fetch(flow[..., ::8, ::8].contiguous())
    evidence = None if frame.rough_flow is not None else fetch(cut_evidence(frame.thumbnail, previous.thumbnail, flow))
    return _Matched(frame, fetch(is_repeat(frame.packed, previous.packed)), evidence)


def follow_motion(backend: TorchBackend, quality: FlowQuality | None) -> Stage[StreamFrame, StreamFrame]:
    """Gives frames their flow, backwards alone unless a `quality` is asked for; and their scene. Repeats are merged."""
    scene = -1

    def merged(group: list[_Matched]) -> StreamFrame:
        nonlocal scene
        frame, evidence = group[0].frame, group[0].cut_evidence
        if evidence and is_cut(evidence()):
            frame.to_previous = frame.from_previous = frame.flow_sample = None
        scene += frame.to_previous is None
        # The frame after it may still be compared with it, by the scene that it came with.
        result = copy.copy(frame)
        result.scene, result.repeats = scene, [_stripped(each.frame) for each in group[1:]]
        return result

    return Chain(
        WithPrevious(),
        backend.side_by_side(Each(lambda pair: _matched(pair[0], pair[1], backend, quality))),
        Delay(backend.link.delay),
        Groups(lambda _, other: bool(other.is_repeat and other.is_repeat()), MOST_IN_A_ROW),
        Each(merged),
    )


def _stripped(repeat: StreamFrame) -> StreamFrame:
    """With nothing but the way to its picture."""
    light = replace(repeat, to_previous=None, from_previous=None)
    light.load, light.load_original = repeat.load, repeat.load_original
    return light
