"""Frames on their way through the repairs.

A repair looks many frames ahead. So that this takes little memory, a frame stays in its decoder's compact form, and
each repair only adds a step to the way in which it is read.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

import cv2
import numpy as np

from vdenoise.media.picture import RGB_TO_YUV, YUV_TO_RGB, Array, Picture, mix_planes
from vdenoise.media.spaces import shuffle, unshuffle

Planes = list[Array]
"""Luma, then any planes of colour, which may be smaller."""
Correction = Callable[[Picture], Picture]
_BAYER_MIX = np.array([[1, 1, 1, 1], [1, -1, -1, 1], [1, 0, 0, -1], [0, 1, -1, 0]], np.float32) / 4
_BAYER_UNMIX = np.linalg.inv(_BAYER_MIX)


@dataclass(frozen=True, eq=False)
class RepairFrame:
    number: int
    scene: int
    run: int
    """Frames of one run have one size and range, and may be of several scenes."""
    unrepaired: Callable[[], Picture]
    flow: Array | None = None
    """A small (h, w, 2) flow to the previous frame, in its own pixels; None at the start of a scene."""
    change: float = 0.0
    """The mean difference from the previous frame."""
    corrections: tuple[Correction, ...] = ()
    found: dict[str, float] = field(default_factory=dict)
    """For each repair so far, how much it found here."""

    def read(self) -> Picture:
        picture = self.unrepaired()
        for correction in self.corrections:
            picture = correction(picture)
        return picture

    def planes(self) -> Planes:
        return to_planes(self.read())

    def corrected(self, found: dict[str, float], correction: Correction | None) -> RepairFrame:
        added = (correction,) if correction else ()
        return replace(self, corrections=self.corrections + added, found=self.found | found)

    def mended(self, found: dict[str, float], mend: Callable[[Planes], Planes] | None) -> RepairFrame:
        """The frame with `mend` applied whenever it is read. That may not change the planes that it is given."""
        return self.corrected(found, mend and partial(_on_planes, mend))


def _on_planes(mend: Callable[[Planes], Planes], picture: Picture) -> Picture:
    return from_planes(mend(to_planes(picture)), picture)


def to_planes(picture: Picture) -> Planes:
    if picture.colour == "bayer":
        return list(np.tensordot(_BAYER_MIX, unshuffle(picture.planes[0]), 1))
    return list(mix_planes(RGB_TO_YUV, picture.planes) if picture.colour == "rgb" else picture.planes)


def from_planes(planes: Planes, like: Picture) -> Picture:
    if like.colour == "bayer":
        return Picture((shuffle(np.tensordot(_BAYER_UNMIX, np.stack(planes), 1)),), "bayer")
    return Picture(mix_planes(YUV_TO_RGB, tuple(planes)) if like.colour == "rgb" else tuple(planes), like.colour)


def resized(plane: Array, shape: Sequence[int]) -> Array:
    if plane.shape[:2] == tuple(shape):
        return plane
    how = cv2.INTER_AREA if shape[0] <= plane.shape[0] and shape[1] <= plane.shape[1] else cv2.INTER_LINEAR
    return cv2.resize(plane, (shape[1], shape[0]), interpolation=how)


def robust_sigma(values: Array) -> float:
    """The sigma of values around zero, whatever outliers there are."""
    return 1.4826 * float(np.median(np.abs(values))) if values.size else 0.0


class HasFrame(Protocol):
    @property
    def frame(self) -> RepairFrame: ...


def scene_of(studied: HasFrame) -> int:
    return studied.frame.scene
