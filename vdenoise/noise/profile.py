"""The numbers that describe a video's noise to a network."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vdenoise.media.picture import RGB_TO_YUV, Array
from vdenoise.media.spaces import Space

if TYPE_CHECKING:
    from torch import Tensor

Bands = TypeVar("Bands", Array, "Tensor")
BANDS = (
    "luma_fine",
    "luma_medium",
    "luma_coarse",
    "chroma_fine",
    "chroma_coarse",
    "luma_diagonal",
    "chroma_diagonal",
    "luma_broad",
    "chroma_broad",
    "luma_fresh",
    "chroma_fresh",
)
"""Fine, medium, coarse and broad luma are Haar details 2, 4, 8 and 16 pixels wide; chroma has 4, 8 and 16.
The diagonal bands are one direction of the finest. The fresh ones are the part of the two finest that is new in
each frame, which is less than the rest where a camera or an encoder has frozen the noise."""
BASIC_BANDS = 7
"""Every model is told the first seven."""
_LUMA_SCALES = [BANDS.index(f"luma_{scale}") for scale in ("fine", "medium", "coarse", "broad")]
_CHROMA_SCALES = [BANDS.index(f"chroma_{scale}") for scale in ("fine", "coarse", "broad")]
IS_CHROMA = np.array([name.startswith("chroma") for name in BANDS])
LUMA_GAIN = float(np.linalg.norm(RGB_TO_YUV[0]))
"""The sigma of luma under white RGB noise of sigma 1."""
_CHROMA_GAIN = float(np.linalg.norm(RGB_TO_YUV[1:]) / np.sqrt(2) / 2)
_QUIET_SHARE = 0.25
_MEAN_LUMA_GAINS = np.array([0.78, 0.9, 0.965, 1, 1, 0.77, 1, 1, 1, 0.84, 1])


def luma_sigma(levels: Bands) -> Bands:
    """The sigma of one luma sample, from a profile's bands or a map: each band counts by its share of the spectrum."""
    fine, medium, coarse, broad = (levels[band] ** 2 for band in _LUMA_SCALES)
    return (fine * (3 / 4) + medium * (3 / 16) + coarse * (3 / 64) + broad * (1 / 64)) ** 0.5  # type: ignore[no-any-return]


def chroma_sigma(levels: Bands) -> Bands:
    """The same for one chroma sample."""
    fine, coarse, broad = (levels[band] ** 2 for band in _CHROMA_SCALES)
    return (fine * (3 / 4) + coarse * (3 / 16) + broad * (1 / 16)) ** 0.5  # type: ignore[no-any-return]


def noisy_blocks(levels: Array) -> Array:
    """The blocks that a summary of a map counts: not black bars, nor other parts with next to none of its noise.

    The blocks beside those are left out too, since a bar may cover a part of them.
    """
    sigma = np.hypot(levels[0], levels[3])
    is_noisy = sigma >= _QUIET_SHARE * np.sort(sigma, axis=None)[sigma.size * 9 // 10]
    is_inside = sliding_window_view(np.pad(is_noisy, 1, constant_values=True), (3, 3)).all(axis=(2, 3))
    return np.asarray(is_inside if is_inside.any() else is_noisy)


@dataclass(frozen=True)
class NoiseProfile:
    """A sigma for each of BANDS, on the 0..1 scale, as in 4:2:0. White noise has the same in every luma band."""

    bands: Array

    @classmethod
    def white(cls, sigma: float, *, mean_luma: bool = False) -> NoiseProfile:
        """White RGB noise of this `sigma`, on the 0..1 scale. `mean_luma` is as in `spaces.has_mean_luma`."""
        gains = np.where(IS_CHROMA, _CHROMA_GAIN, LUMA_GAIN) * (_MEAN_LUMA_GAINS if mean_luma else 1)
        return cls((gains * sigma).astype(np.float32))

    @classmethod
    def of_map(cls, levels: Array) -> NoiseProfile:
        """The root-mean-square over the noisy blocks of a (bands, rows, columns) map."""
        return cls(np.sqrt(np.square(levels[:, noisy_blocks(levels)]).mean(axis=1)))

    def as_map(self) -> Array:
        return self.bands[:, None, None]

    @property
    def luma(self) -> float:
        return float(luma_sigma(self.bands))

    @property
    def chroma(self) -> float:
        return float(chroma_sigma(self.bands))

    @property
    def frozen_share(self) -> float:
        """The share of the finer luma noise's power that stays from one frame to the next."""
        fresh = self.bands[BANDS.index("luma_fresh")] ** 2
        whole = np.mean(self.bands[:2] ** 2)
        return float(np.clip(1 - (fresh + 1e-8) / (whole + 1e-8), 0, 1))

    @property
    def correlation(self) -> float:
        """Medium over fine luma noise: 1 when pixels are independent, more when the grain is coarse."""
        return float((self.bands[1] + 1e-4) / (self.bands[0] + 1e-4))

    def summary(self) -> dict[str, float]:
        """The headline figures, in 8-bit units."""
        return {"luma": round(self.luma * 255, 2), "chroma": round(self.chroma * 255, 2)}


class ProfileEstimator:
    """Measures one profile for whole frames, where a learned estimator gives a map."""

    name: ClassVar[str]
    """As a checkpoint stores it."""

    def __call__(self, frames: Sequence[Array], flows: Sequence[Array | None], space: Space) -> NoiseProfile:
        """Of a few consecutive packed frames, given the (h, w, 2) flow from each but the first to the one before."""
        raise NotImplementedError
