"""The seven numbers that describe a video's noise to a network."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vdenoise.media.picture import RGB_TO_YUV, Array

BANDS = ("luma_fine", "luma_medium", "luma_coarse", "chroma_fine", "chroma_coarse", "luma_still", "chroma_still")
"""Five bands of what changes between aligned frames, then the finest detail of luma and chroma within one frame."""
IS_CHROMA = np.array([name.startswith("chroma") for name in BANDS])
LUMA_GAIN = float(np.linalg.norm(RGB_TO_YUV[0]))
"""The deviation of luma under white RGB noise of deviation 1."""
_CHROMA_GAIN = float(np.linalg.norm(RGB_TO_YUV[1:]) / np.sqrt(2) / 2)
_QUIET_GAINS = np.array([0.78, 0.9, 0.965, 1, 1, 0.77, 1])


@dataclass(frozen=True)
class NoiseProfile:
    """A deviation for each of BANDS, on the 0..1 scale, as in 4:2:0. White noise has the same in every luma band."""

    bands: Array

    @classmethod
    def white(cls, sigma: float, *, quiet: bool = False) -> NoiseProfile:
        """White RGB noise of deviation `sigma`, on the 0..1 scale. `quiet` is for RGB pictures packed as `yuv420`."""
        gains = np.where(IS_CHROMA, _CHROMA_GAIN, LUMA_GAIN) * (_QUIET_GAINS if quiet else 1)
        return cls((gains * sigma).astype(np.float32))

    @property
    def luma(self) -> float:
        """The deviation of one luma sample: each band counts by its share of the spectrum."""
        return float(np.sqrt(np.dot([3 / 4, 3 / 16, 1 / 16], self.bands[:3] ** 2)))

    @property
    def chroma(self) -> float:
        """The deviation of one chroma sample."""
        return float(np.sqrt(np.dot([3 / 4, 1 / 4], self.bands[3:5] ** 2)))

    @property
    def correlation(self) -> float:
        """Medium over fine luma noise: 1 when pixels are independent, more when the grain is coarse."""
        return float((self.bands[1] + 1e-4) / (self.bands[0] + 1e-4))

    def scaled(self, luma: float, chroma: float) -> NoiseProfile:
        return NoiseProfile((self.bands * np.where(IS_CHROMA, chroma, luma)).astype(np.float32))

    def summary(self) -> dict[str, float]:
        """The headline figures, in 8-bit units."""
        return {"luma": round(self.luma * 255, 2), "chroma": round(self.chroma * 255, 2)}
