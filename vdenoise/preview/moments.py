"""Choose the telling moments of a video, and the part of the frame to show of each."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import cv2
import numpy as np

from vdenoise.errors import VdenoiseError
from vdenoise.media.frames import Frame
from vdenoise.media.picture import Array
from vdenoise.media.video.timecode import timestamp
from vdenoise.pipeline.inputs import Input
from vdenoise.pipeline.source import fitted_to
from vdenoise.preview.display import displayed
from vdenoise.preview.seeking import Seeker
from vdenoise.repair.frames import resized, to_planes

CROP = (272, 480)
"""Height and width."""
LEAD_IN = 10
"""Frames before those that are shown, which the model needs to settle."""
LOOP = 6
"""The frames that are shown."""
LOOK_AHEAD = 2
_CANDIDATES = 12
_CELL_PIXELS = 16
_BLACK_LUMA = 0.012
_OVERLAP_COST = 0.6
"""A crop that shows the same place as an earlier one loses this share of the range of the scores."""
NOISIEST = "Noisiest"


@dataclass(frozen=True)
class Moment:
    title: str
    seconds: float
    """Of the first frame that is shown."""
    top: int
    left: int


def _scores(opened: Input, frames: list[Frame]) -> dict[str, Array]:
    """For each title, how well each cell of the grid deserves it."""
    pictures = [frame.picture() for frame in (frames[0], frames[-1])]
    view = displayed(fitted_to(opened.clip.transform, pictures[0], 0)[0])
    luma, later = (to_planes(view(picture))[0] for picture in pictures)
    grid = [max(1, side // _CELL_PIXELS) for side in pictures[0].size]
    smooth, smooth_later = cv2.blur(luma, (5, 5)), cv2.blur(later, (5, 5))
    detail = resized(cv2.absdiff(smooth, cv2.blur(smooth, (9, 9))), grid)
    fine, brightness = resized(cv2.absdiff(luma, smooth), grid), resized(luma, grid)
    return {
        NOISIEST: fine * fine / (fine + 2 * detail + 1e-6),
        # Black bars and the black between shots tell nothing.
        "Darkest": np.where((brightness > _BLACK_LUMA) & (fine > 1e-4), 1 - brightness, 0),
        "Most detailed": detail - fine / 4,
        "Fastest": resized(cv2.absdiff(smooth, smooth_later), grid),
    }


def _best_crop(scores: Array, earlier: Iterable[Moment] = ()) -> tuple[float, int, int]:
    """The mean score of the best crop, its top and its left. It keeps clear of the `earlier` crops where it can."""
    rows, columns = (min(side // _CELL_PIXELS, cells) for side, cells in zip(CROP, scores.shape, strict=True))
    is_shown = np.zeros(scores.shape, np.float32)
    for moment in earlier:
        is_shown[moment.top // _CELL_PIXELS :, moment.left // _CELL_PIXELS :][:rows, :columns] = 1
    places = np.s_[: scores.shape[0] - rows + 1, : scores.shape[1] - columns + 1]
    means, overlaps = (
        cv2.blur(cells.astype(np.float32), (columns, rows), anchor=(0, 0))[places] for cells in (scores, is_shown)
    )
    top, left = np.unravel_index((means - _OVERLAP_COST * np.ptp(means) * overlaps).argmax(), means.shape)
    return float(means[top, left]), int(top) * _CELL_PIXELS, int(left) * _CELL_PIXELS


def _candidates(opened: Input, seeker: Seeker) -> Iterator[tuple[float, dict[str, Array]]]:
    length = LEAD_IN + LOOP + LOOK_AHEAD
    count = min(_CANDIDATES, max(1, seeker.frames // length))
    spacing = max(0, seeker.frames - length) * seeker.frame_seconds / count
    lead_in = max(0, min(LEAD_IN, seeker.frames - LOOP))
    for index in range(count):
        frames = list(islice(seeker.from_time((index + 0.5) * spacing, slack=spacing / 2), lead_in + 2))
        # A header may promise more frames than there are.
        if shown := frames[-2:] or ([] if index else list(islice(seeker.from_time(0), 2))):
            yield seeker.time_of(shown[0]), _scores(opened, shown)


def telling_moments(opened: Input, seeker: Seeker) -> list[Moment]:
    """One for each title, at a time of its own if the video is long enough."""
    scores = dict(_candidates(opened, seeker))
    moments: dict[tuple[float, int, int], Moment] = {}
    for title in next(iter(scores.values())):
        unused = scores.keys() - {moment.seconds for moment in moments.values()} or scores.keys()
        seconds = max(sorted(unused), key=lambda seconds: _best_crop(scores[seconds][title])[0])
        score, top, left = _best_crop(scores[seconds][title], moments.values())
        if score > 0 or not moments:
            moments.setdefault((seconds, top, left), Moment(title, seconds, top, left))
    return list(moments.values())


def moment_at(opened: Input, seeker: Seeker, seconds: float) -> Moment:
    """Its crop is where there is both noise and detail."""
    frames = list(islice(seeker.from_time(seconds), 2)) if seconds < seeker.duration + 1 else []
    if not frames:
        raise VdenoiseError(f"--at {timestamp(seconds)} is beyond the end, which is at {timestamp(seeker.duration)}.")
    scores = _scores(opened, frames)
    _, top, left = _best_crop(scores[NOISIEST] + scores["Most detailed"])
    return Moment("Chosen", seeker.time_of(frames[0]), top, left)
