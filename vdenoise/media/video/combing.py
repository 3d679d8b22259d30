"""Tell from the picture whether a video is interlaced, which field comes first, and whether it is telecined film.

Two fields comb the more, the further apart they are in time. A frame's own two are from one moment in progressive
video. In interlaced video they are as far apart as its second field is from the next frame's first.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import Literal, NamedTuple

import cv2
import numpy as np

from vdenoise.media.frames import Frame
from vdenoise.media.picture import Array
from vdenoise.media.samples import Samples
from vdenoise.media.spaces import yuv_planes
from vdenoise.media.video.reader import VideoReader

FieldOrder = Literal["top", "bottom"]
CYCLE = 5
"""Pulldown makes five frames of four, by showing one top field and one bottom field twice."""
_STRETCH_FRAMES = 2 * CYCLE + 1
_PIPED_FRAMES = 10 * CYCLE + 1
_COLUMNS_AVERAGED = 8
_BAND_ROWS = 16
_LEAST_ROWS = 32
_CLEARLY = 0.3
"""Motion must add this share to the combing."""
_BY_CHANCE = 20
"""In a small frame it must add this, over the root of the number of samples."""
_COMBED_POWER_RATIO = 1.25
_COMB_ROWS = 14
_FOURTH_DIFFERENCE = np.array([[1], [-4], [6], [-4], [1]], np.float32)
_REPEAT = 0.7
"""A repeated field changes by less than this share of what any other in its cycle does."""
_LEAST_VOTES = 3
_ENOUGH_VOTES = 8


@dataclass(frozen=True)
class Scan:
    """What the picture shows. Without motion it shows nothing."""

    kind: Literal["progressive", "interlaced", "telecined", "unknown"]
    first_field: FieldOrder | None = None

    def __str__(self) -> str:
        kind = "film with 3:2 pulldown" if self.kind == "telecined" else self.kind
        return f"{kind}, {self.first_field} field first" if self.first_field else kind


class _Step(NamedTuple):
    """From one frame to the next."""

    vote: str | None
    changes: tuple[float, float]
    """Of the top field and of the bottom field."""


def _rows(frame: Frame) -> Array:
    """The luma with an even number of rows. It is averaged along them, which leaves combs and takes out noise."""
    stored = frame.picture
    plane = stored.planes[0] if isinstance(stored, Samples) and stored.colour != "rgb" else yuv_planes(stored())[0]
    plane = plane[: len(plane) // 2 * 2].astype(np.float32)
    return cv2.resize(plane, (max(1, plane.shape[1] // _COLUMNS_AVERAGED), len(plane)), interpolation=cv2.INTER_AREA)


def _combing(top: Array, bottom: Array) -> Array:
    """For each small area, the power of what alternates from row to row when these frames' fields are woven."""
    woven = top.copy()
    woven[1::2] = bottom[1::2]
    return _by_area(np.square(cv2.filter2D(woven, -1, _FOURTH_DIFFERENCE)))


def _is_combed(frame: Array, is_heard: Array) -> bool:
    """Combs alternate over many rows. Thin lines, edges and noise are as strong at a somewhat longer wavelength."""

    def power(radians_a_row: float) -> float:
        wave = np.hanning(_COMB_ROWS) * np.exp(1j * radians_a_row * np.arange(_COMB_ROWS))
        parts = (cv2.filter2D(frame, -1, part[:, None]) for part in (wave.real, wave.imag))
        return float(_by_area(np.square(next(parts)) + np.square(next(parts)))[is_heard].sum())

    return power(np.pi) > _COMBED_POWER_RATIO * max(power(0.6 * np.pi), power(0.75 * np.pi))


def _by_area(power: Array) -> Array:
    size = max(1, power.shape[1] // 4), max(1, len(power) // _BAND_ROWS)
    return cv2.resize(power, size, interpolation=cv2.INTER_AREA)


def _votes(combings: Array, samples: float) -> dict[str, Array]:
    """For areas of so many samples, whether their combing within a frame and across two speaks for each scan."""
    own, if_top_first, if_bottom_first = combings
    near = np.minimum(if_top_first, if_bottom_first)
    far = np.maximum(if_top_first, if_bottom_first)
    moves = far > (1 + max(_CLEARLY, _BY_CHANCE / np.sqrt(samples))) * np.minimum(own, near)
    is_interlaced = moves & (np.abs(near - own) < 0.2 * (far - own))
    return {
        "progressive": moves & (near - own > 0.6 * (far - own)),
        "top": is_interlaced & (if_top_first < if_bottom_first),
        "bottom": is_interlaced & (if_top_first > if_bottom_first),
    }


def _step(now: Array, later: Array) -> _Step:
    own = (_combing(now, now) + _combing(later, later)) / 2
    combings = np.stack([own, _combing(later, now), _combing(now, later)])
    # Only the quarter of the picture that moves most is heard, so that a small moving thing is not drowned.
    motion = combings[1:].mean(axis=0) - combings.min(axis=0)
    is_heard = motion >= np.quantile(motion, 0.75)
    together = _votes(combings[:, is_heard].sum(axis=1), now.size * is_heard.mean())
    by_area = _votes(combings, now.size / own.size)
    vote = next((scan for scan, is_given in together.items() if is_given), None)
    # One patch of fine stripes that moves up or down must not outvote the rest of the picture.
    if vote in ("top", "bottom") and (
        by_area["progressive"].sum() > by_area[vote].sum() or not _is_combed(now, is_heard)
    ):
        vote = None
    top_change, bottom_change = (float(np.square(later[at::2] - now[at::2]).mean()) for at in (0, 1))
    return _Step(vote, (top_change, bottom_change))


def _pulldown(cycle: list[_Step]) -> str | None:
    """The first field, if five steps in a row repeat one top field and, at the right distance, one bottom field."""
    changes = np.array([step.changes for step in cycle])
    least, second = np.sort(changes, axis=0)[:2]
    top, bottom = changes.argmin(axis=0)
    return {2: "top", 3: "bottom"}.get((bottom - top) % CYCLE) if (least < _REPEAT * second).all() else None


def scan_in(stretches: Iterable[Iterable[Frame]], least: int = 1) -> Scan:
    """Takes at `least` so many stretches of frames, and more until their evidence is enough."""
    votes = Counter[str | None]()
    cycles = Counter[str | None]()
    moving_cycles = 0
    for number, stretch in enumerate(stretches, 1):
        steps = [_step(*pair) for pair in pairwise(map(_rows, stretch))]
        votes.update(step.vote for step in steps if step.vote)
        for cycle in (steps[at : at + CYCLE] for at in range(0, len(steps) - CYCLE + 1, CYCLE)):
            cycles.update(filter(None, [_pulldown(cycle)]))
            moving_cycles += any(step.vote for step in cycle)
        if number >= least and votes.total() >= _ENOUGH_VOTES:
            break
    order: FieldOrder = "top" if cycles["top"] >= cycles["bottom"] else "bottom"
    if cycles[order] >= 2 and 2 * cycles[order] >= moving_cycles:
        return Scan("telecined", order)
    order, other = ("top", "bottom") if votes["top"] >= votes["bottom"] else ("bottom", "top")
    # A tape may hold progressive titles too, so a third of the votes is enough.
    if votes[order] >= max(_LEAST_VOTES, 4 * votes[other], votes["progressive"] / 2):
        return Scan("interlaced", order)
    is_progressive = votes["progressive"] >= max(_LEAST_VOTES, 4 * votes[order])
    return Scan("progressive" if is_progressive else "unknown")


def scan_of(video: VideoReader, *, thoroughly: bool) -> Scan:
    """Looks at some places of a file, or at the start of a pipe."""
    if video.info.height < _LEAST_ROWS:
        return Scan("unknown")
    if not video.files:
        return scan_in([video.first_frames(_PIPED_FRAMES)])
    return scan_in(_stretches(video, (4, 2, 6, 1, 7, 3, 5) if thoroughly else (4, 2)), least=3 if thoroughly else 1)


def _stretches(video: VideoReader, eighths: tuple[int, ...]) -> Iterator[list[Frame]]:
    info, origin = video.info, video.first_frames(1)[0].pts
    seen = set[int]()
    for eighth in eighths:
        time = origin + round((info.frames or 0) * eighth / 8 / info.rate / info.time_base)
        # Between keyframes that lie far apart, this goes on from where it was.
        fresh = (frame for frame in video.frames_from_keyframe(time) if frame.pts not in seen)
        stretch = list(islice(fresh, _STRETCH_FRAMES))
        seen.update(frame.pts for frame in stretch)
        yield stretch
