"""The first step: give each frame its number, and the transform that suits it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from vdenoise.backends.pictures import stored_form
from vdenoise.errors import VdenoiseError
from vdenoise.media.frames import Frame
from vdenoise.media.picture import Picture
from vdenoise.media.samples import Samples
from vdenoise.pipeline.frames import SourceFrame
from vdenoise.pipeline.inputs import ClipInfo
from vdenoise.pipeline.transform import Transform
from vdenoise.stages import Stage

_FITTED_SAMPLES = 100_000
_LEAST_PIXELS = 144
"""In a frame of fewer pixels, noise cannot be told from the picture."""
_LEAST_SIDE = 4


def fitted_to(transform: Transform, picture: Picture | Samples, number: int) -> tuple[Transform, bool]:
    """`Transform.fitted` for frame `number`, if its samples are deep. Those of 8 or 10 bits always fit."""
    if not transform.is_deep or transform.is_fixed:
        return transform, True
    if isinstance(picture, Picture) and not all(np.isfinite(plane).all() for plane in picture.planes):
        raise VdenoiseError(f"frame {number} holds samples that are not finite, such as NaN. Replace them.")
    step = max(1, picture.planes[0].size // _FITTED_SAMPLES)
    some = replace(picture, planes=tuple(plane[::step] for plane in picture.planes))
    return transform.fitted(some())


class Numbering(Stage[Frame, SourceFrame]):
    def __init__(self, clip: ClipInfo) -> None:
        self.clip = clip
        self.previous: SourceFrame | None = None
        self.kind: tuple[object, ...] = ()

    def push(self, frame: Frame) -> Iterable[SourceFrame]:
        previous = self.previous
        picture = stored_form(frame.picture)
        number = previous.number + 1 if previous else self.clip.first
        earlier = previous.transform if previous and previous.frame.series == frame.series else self.clip.transform
        transform, shows_noise = fitted_to(earlier, picture, number)
        height, width = picture.planes[0].shape
        is_measurable = shows_noise and height * width >= _LEAST_PIXELS and min(height, width) >= _LEAST_SIDE
        kind = (frame.series, height, width, picture.colour, transform)
        run = previous.run + (kind != self.kind) if previous else 0
        self.kind = kind
        self.previous = SourceFrame(frame, number, run, transform, self.clip.sigma is None and not is_measurable)
        return [self.previous]
