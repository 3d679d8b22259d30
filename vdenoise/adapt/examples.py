"""MF2F's training examples: crops of a dilated stack, with the hidden frame that they are scored against."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from vdenoise.adapt.masks import calm, in_frame, unoccluded, well_aligned
from vdenoise.adapt.tvl1 import tvl1_flow
from vdenoise.media.picture import Array
from vdenoise.media.spaces import CELL, Space
from vdenoise.models.base import Clip, Spec
from vdenoise.motion.flow import dis_flow, flow_pair, resize_flow
from vdenoise.nn.flips import Flip
from vdenoise.noise.maps import crop_map
from vdenoise.pipeline.analysed import AnalysedFrame

STACK = 9
"""Frames t-4 to t+4. The network sees the even ones; the target is t-1."""
TARGET_INDEX = 3
CENTRE_INDEX = 4
_CROP_PIXELS = 96
_BT601_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


@dataclass
class Example:
    """Tensors are batches of one."""

    clip: Clip
    middle: int
    """The frame of the clip to denoise."""
    place: tuple[int, ...]
    """The middle frame's crop: its top and left, then the height and width of the whole frame."""
    target: Tensor | None = None
    flow: Tensor | None = None
    """flow(target, middle frame)."""
    trusted: Tensor | None = None
    twin: Example | None = None
    """The stack's other frames, cropped around the target. They show which part of a change lasts."""
    anchor: Tensor | None = None
    """The starting model's result, once it is known."""


def flipped(example: Example, space: Space, flip: Flip) -> Example:
    """A mosaic must not be flipped, as its pattern would change."""
    clip = example.clip
    turned = Clip(
        frames=[flip.frames(frame, space) for frame in clip.frames],
        noise=[flip.planes(levels) for levels in clip.noise],
        to_previous=[flip.flows(flow) for flow in clip.to_previous],
        to_next=[flip.flows(flow) for flow in clip.to_next],
    )
    return Example(
        turned,
        example.middle,
        example.place,
        target=None if example.target is None else flip.frames(example.target, space),
        flow=None if example.flow is None else flip.flows(example.flow),
        trusted=None if example.trusted is None else flip.planes(example.trusted),
        twin=None if example.twin is None else flipped(example.twin, space, flip),
    )


def is_usable(frames: Sequence[AnalysedFrame]) -> bool:
    """Whether frames lie in one scene. Repeats are already merged, so no frame here is another's copy."""
    return frames[0].scene == frames[-1].scene


def crop_side(spec: Spec, shape: tuple[int, ...]) -> int:
    """In positions; zero if the frame is too small."""
    return min(_CROP_PIXELS // CELL[spec.space], *shape) // spec.multiple * spec.multiple


def _tensor(array: Array, corner: Array, side: int) -> Tensor:
    x, y = corner
    return torch.from_numpy(np.array(array[:, y : y + side, x : x + side], np.float32))[None]


def _flow_tensor(flow: Array, corner: Array, other: Array, side: int) -> Tensor:
    return _tensor(flow.transpose(2, 0, 1), corner, side) + torch.tensor(corner - other)[:, None, None]


def _follow(corner: Array, flow: Array, side: int) -> Array:
    """Where a crop moves to along `flow`."""
    moved = corner + flow[corner[1] + side // 2, corner[0] + side // 2].round().astype(int)
    return np.asarray(np.clip(moved, 0, np.array(flow.shape[1::-1]) - side))


class Cropper:
    """Cuts clips out of `frames`, each following the motion. Flow is estimated between these frames and no others."""

    def __init__(self, frames: Sequence[AnalysedFrame], spec: Spec) -> None:
        self.frames = frames
        self.middle = (len(frames) - 1) // 2
        self.space, self.shape = spec.space, frames[0].packed.shape[1:]
        self.side = crop_side(spec, self.shape)
        pairs = [flow_pair(a.guide, b.guide, spec.flow or "quick") for a, b in pairwise(frames)]
        self.back, self.ahead = ([resize_flow(pair[side], self.shape) for pair in pairs] for side in (0, 1))

    def anywhere(self, rng: Generator) -> Example:
        return self.cut(rng.integers(0, np.array(self.shape[::-1]) - self.side + 1))

    def cut(self, corner: Array) -> Example:
        """The clip whose middle frame is cropped from `corner` (x, y)."""
        side, corners = self.side, [corner]
        for flow in self.ahead[self.middle :]:
            corners.append(_follow(corners[-1], flow, side))
        for flow in self.back[: self.middle][::-1]:
            corners.insert(0, _follow(corners[0], flow, side))
        maps = [crop_map(f.noise, self.space, at, side) for f, at in zip(self.frames, corners, strict=True)]
        clip = Clip(
            [_tensor(frame.packed, corner, side) for frame, corner in zip(self.frames, corners, strict=True)],
            [torch.from_numpy(levels)[None] for levels in maps],
            [_flow_tensor(flow, corners[t + 1], corners[t], side) for t, flow in enumerate(self.back)],
            [_flow_tensor(flow, corners[t], corners[t + 1], side) for t, flow in enumerate(self.ahead)],
        )
        return Example(clip, self.middle, (*corners[self.middle][::-1].tolist(), *self.shape))


def _luma(packed: Array, space: Space) -> Array:
    """Brightness on the space's own grid."""
    return np.tensordot(_BT601_LUMA, packed, 1) if space == "rgb" else packed[:4].mean(axis=0)


def _colours(packed: Array, space: Space) -> Array:
    return np.stack([_luma(packed, space), *packed[4:]]) if space == "yuv420" else packed


def target_flow(stack: Sequence[AnalysedFrame], space: Space, method: str) -> Array:
    """flow(target, centre) on the space's grid."""
    target, centre = stack[TARGET_INDEX], stack[CENTRE_INDEX]
    if method == "tvl1":
        return tvl1_flow(_luma(target.packed, space), _luma(centre.packed, space))
    return resize_flow(dis_flow(target.guide, centre.guide, "fine"), target.packed.shape[1:])


def trusted_places(stack: Sequence[AnalysedFrame], space: Space, flow: Array) -> Array:
    """The paper's masks."""
    target, centre = (_colours(stack[index].packed, space) for index in (TARGET_INDEX, CENTRE_INDEX))
    return np.asarray(
        in_frame(flow) & unoccluded(flow) & well_aligned(target, centre, flow, stack[TARGET_INDEX].guide.shape)
    )


def mf2f_examples(
    stack: Sequence[AnalysedFrame], spec: Spec, method: str, count: int, rng: Generator, tune: str = "weights"
) -> list[Example]:
    """`count` examples from nine consecutive frames."""
    cropper = Cropper(stack[::2], spec)
    target = stack[TARGET_INDEX]
    centre = stack[CENTRE_INDEX]
    flow = target_flow(stack, spec.space, method)
    trusted = trusted_places(stack, spec.space, flow)
    # A map is for noise that differs from place to place, and must see the noisy places too.
    if tune != "map":
        trusted &= calm(target.packed, centre.packed, flow, target.guide.shape)
    examples = [cropper.anywhere(rng) for _ in range(count)]
    side = cropper.side
    backwards = -flow
    twins = Cropper(stack[1::2], spec)
    for example in examples:
        middle = np.array(example.place[1::-1])
        corner = _follow(middle, backwards, side)
        example.target = _tensor(target.packed, corner, side)
        example.flow = _flow_tensor(flow, corner, middle, side)
        example.twin = twins.cut(corner)
        within = torch.from_numpy(in_frame(example.flow[0].permute(1, 2, 0).numpy()))
        example.trusted = _tensor(trusted[None], corner, side) * within
    return examples


def batch_of(examples: Sequence[Example], device: torch.device) -> Clip:
    def joined(name: str) -> list[Tensor]:
        return [torch.cat(parts).to(device) for parts in zip(*(getattr(e.clip, name) for e in examples), strict=True)]

    return Clip(joined("frames"), joined("noise"), joined("to_previous"), joined("to_next"))
