"""How much to remove: the dials `--strength`, `--chroma-strength` and `--keep-grain`.

Below 1 a strength blends the result with the input. Above 1 the network is told of more noise, but it trusts its own
eyes too, and so answers less and less. What keeps the dial steady is a filter after it that grows with the strength.
"""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from vdenoise.noise.profile import IS_CHROMA
from vdenoise.tensors.constants import by_channel
from vdenoise.tensors.filters import box, resize_map

_MAX_GAIN = 2.0
_MIN_SIGMA = 1 / 255
"""Above strength 1 there is taken to be this much noise at least, so that the dial works where none was measured."""
_WINDOWS = ((5, 0.4), (15, 0.2))
"""For each pass of the filter: its window, and the contrast that it halves, in sigmas for each unit of strength."""


@dataclass(frozen=True)
class Strength:
    luma: float = 1.0
    chroma: float = 1.0
    keep_grain: float = 0.0

    @property
    def changes_nothing(self) -> bool:
        return self.luma == self.chroma == 0

    def told(self, levels: Tensor) -> Tensor:
        """The noise map that the network is given, for a measured one."""
        luma, chroma = (min(max(strength, 1) ** 0.5, _MAX_GAIN) for strength in (self.luma, self.chroma))
        gains = [chroma if is_chroma else luma for is_chroma in IS_CHROMA[: levels.shape[1]]]
        return levels if luma == chroma == 1 else levels * by_channel(levels, *gains)


def strengthened(planes: Tensor, change: Tensor, sigma: Tensor, strength: float) -> Tensor:
    """The network's `change` to `planes` at a `strength` above 1. `sigma` is their (rows, columns) noise map."""
    local, result = resize_map(sigma.clamp(min=_MIN_SIGMA)[None, None], planes.shape[2:]), planes + change
    for window, contrast in _WINDOWS:
        result = _guided_filter(result, window, local * (contrast * (strength - 1)))
    return result - planes


def _guided_filter(planes: Tensor, window: int, threshold: Tensor) -> Tensor:
    """He, Sun and Tang's filter, guided by each plane itself: it flattens what has less contrast than `threshold`."""
    mean = box(planes, window)
    variance = (box(planes.square(), window) - mean.square()).clamp(min=0)
    kept = variance / (variance + threshold.square() + 1e-12)
    return box(kept, window) * planes + box((1 - kept) * mean, window)
