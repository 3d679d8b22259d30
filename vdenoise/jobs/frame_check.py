"""Check each result against its source as it passes, so that no fault of a stage gets into an output."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from vdenoise.errors import VdenoiseError
from vdenoise.media.frames import Frame
from vdenoise.media.picture import Array, PictureSource
from vdenoise.media.samples import Samples

if TYPE_CHECKING:
    from vdenoise.pipeline.frames import Denoised

_SAMPLES_A_SIDE = 64
_FREE_SHIFT = 4 / 255
"""Of a plane's mean, beyond what its noise explains."""
_ASKED_SHIFT = 0.4
"""For work that is meant to change the brightness, such as taking out flicker or haze."""
_NOISE_SIGMAS = 2
_REPORT = "This is a fault in vdenoise; please report it. The frames before it are kept."


def _sampled(picture: PictureSource) -> tuple[list[Array], list[tuple[float, float]]]:
    """Some values of each plane, and the least and the most that the plane can hold."""
    stored = picture if isinstance(picture, Samples) else picture()
    planes = [
        plane[:: len(plane) // _SAMPLES_A_SIDE | 1, :: plane.shape[1] // _SAMPLES_A_SIDE | 1] for plane in stored.planes
    ]
    if not isinstance(stored, Samples):
        return [plane.astype(np.float64) for plane in planes], [(-np.inf, np.inf)] * len(planes)
    values = [(plane - float(levels.zero)) / levels.unit for plane, levels in zip(planes, stored.levels, strict=True)]
    return values, [(-levels.zero / levels.unit, (levels.peak - levels.zero) / levels.unit) for levels in stored.levels]


class FrameCheck:
    def __init__(self, *, holds_brightness: bool, grain: float) -> None:
        """`grain` is the strength of what is added afterwards, as a share of the noise."""
        self.holds_brightness, self.grain = holds_brightness, grain
        self.waiting = deque[int]()

    def entering(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        for frame in frames:
            self.waiting.append(frame.pts)
            yield frame

    def leaving(self, results: Iterable[Denoised]) -> Iterator[Denoised]:
        for result in results:
            if not self.waiting or self.waiting.popleft() != result.frame.pts:
                raise VdenoiseError(f"a frame near number {result.number} was lost or repeated. {_REPORT}")
            if fault := self._fault_of(result):
                raise VdenoiseError(f"in frame {result.number}, {fault}. {_REPORT}")
            yield result
        if self.waiting:
            raise VdenoiseError(f"the last {len(self.waiting)} frame(s) were lost. {_REPORT}")

    def _fault_of(self, result: Denoised) -> str | None:
        if result.picture is result.frame.picture:
            return None
        (before, _), (after, limits) = _sampled(result.frame.picture), _sampled(result.picture)
        is_finite = np.isfinite(result.change) and all(np.isfinite(plane).all() for plane in after)
        if not is_finite and all(np.isfinite(plane).all() for plane in before):
            return "some values are not finite"
        noise = float(result.profile.bands.max()) if result.profile else 0
        free = _FREE_SHIFT if self.holds_brightness and not result.source.repaired else _ASKED_SHIFT
        for number, (own, new, (least, most)) in enumerate(zip(before, after, limits, strict=True), start=1):
            # Floats and a microscope's counts may have any range.
            scale = max(1, float(np.abs(own).max()))
            shift = float(new.mean() - own.clip(least, most).mean())
            if abs(shift) > free * scale + _NOISE_SIGMAS * (1 + self.grain) * noise:
                return f"the mean of plane {number} has moved by {255 * shift:+.0f} levels"
        return None
