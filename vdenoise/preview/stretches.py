"""Read the frames around a moment, repair them, and cut out the part that is shown."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice

import cv2
import numpy as np

from vdenoise.media.geometry import Box, part_of
from vdenoise.media.picture import Array, Picture
from vdenoise.pipeline.inputs import ClipInfo, Input
from vdenoise.pipeline.source import fitted_to
from vdenoise.pipeline.stream import FramePipeline
from vdenoise.preview.display import Display, displayed
from vdenoise.preview.moments import CROP, LEAD_IN, LOOK_AHEAD, LOOP, Moment
from vdenoise.preview.seeking import Seeker

_MARGIN = 32
"""Denoised around the crop, so that its edges have the surroundings that they have in a whole frame."""
_MOST_REPAIR_REACH_FRAMES = 24
_OVERVIEW_SIDE_PIXELS = 144
_OUTLINE_RGB = (124, 196, 255)


@dataclass(frozen=True)
class Stretch:
    moment: Moment
    clip: ClipInfo
    """With the range that suits the whole frames, which `run` would use."""
    originals: list[Picture]
    repaired: list[Picture]
    """Both are cut to the crop and its margin."""
    loop: slice
    crop: Box
    """Within the margin."""
    display: Display
    overview: Array
    """The whole frame, small, as a screen shows it, with the crop outlined."""


def _overview(rgb: Array, moment: Moment) -> Array:
    scale = _OVERVIEW_SIDE_PIXELS / max(rgb.shape[:2])
    size = [max(1, round(side * scale)) for side in rgb.shape[1::-1]]
    small = cv2.resize(np.ascontiguousarray(rgb), size, interpolation=cv2.INTER_AREA)
    corner = np.array([moment.left, moment.top])
    start, end = ((point * scale).clip(1, np.subtract(size, 2)).astype(int) for point in (corner, corner + CROP[::-1]))
    return cv2.rectangle(small, start.tolist(), end.tolist(), _OUTLINE_RGB, 2)


def read_stretch(opened: Input, seeker: Seeker, moment: Moment, pipeline: FramePipeline) -> Stretch:
    number = round(moment.seconds / seeker.frame_seconds)
    extra = min(pipeline.reach, _MOST_REPAIR_REACH_FRAMES)
    start = moment.seconds - (LEAD_IN + extra) * seeker.frame_seconds
    frames = []
    for frame in seeker.from_time(start):
        frames.append(frame)
        shown = [seeker.time_of(each) > moment.seconds - 1e-6 for each in frames]
        if sum(shown) == LOOP + LOOK_AHEAD + extra:
            break
    at = shown.index(True) if any(shown) else len(frames) - 1
    kept = slice(max(0, at - LEAD_IN), at + LOOP + LOOK_AHEAD)
    example = frames[at].picture()
    transform = replace(fitted_to(opened.clip.transform, example, number)[0], is_fixed=True)
    corner = (moment.top, moment.left)
    rows, columns = (slice(max(0, a - _MARGIN), a + side + _MARGIN) for a, side in zip(corner, CROP, strict=True))

    def cut(pictures: Iterable[Picture]) -> list[Picture]:
        return [part_of(picture, (rows, columns)) for picture in pictures]

    originals = repaired = cut(frame.picture() for frame in frames[kept])
    if pipeline.options.repairs:
        repairing = pipeline.with_options(replace(pipeline.options, strength=0, chroma_strength=0, sharpen=0))
        mended = repairing.run(frames, replace(opened.clip, first=number - at))
        repaired = cut(result.picture() for result in islice(mended, kept.start, kept.stop))
    top, left, lead_in = moment.top - rows.start, moment.left - columns.start, at - kept.start
    display = Display.of(opened.source, example)
    return Stretch(
        moment=moment,
        clip=replace(opened.clip, transform=transform, first=max(0, number - lead_in)),
        originals=originals,
        repaired=repaired,
        loop=slice(lead_in, lead_in + LOOP),
        crop=(slice(top, top + CROP[0]), slice(left, left + CROP[1])),
        display=display,
        overview=_overview(display.show(displayed(transform)(example)), moment),
    )
