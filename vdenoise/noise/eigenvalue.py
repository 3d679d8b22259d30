"""The white-noise estimator of Chen, Zhu and Heng (ICCV 2015), which IVDNet conditions on."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vdenoise.media.picture import Array
from vdenoise.media.spaces import Space
from vdenoise.noise.profile import NoiseProfile, ProfileEstimator

_PATCHES = 20_000


def eigenvalue_sigma(image: Array, patch: int = 8) -> float:
    """The sigma of white noise in a (C, H, W) image.

    The picture lives in a few principal directions of its patches, and the eigenvalues of the others
    scatter evenly around the noise's variance. So the largest are dropped until the mean of the rest is their median.
    """
    patch = min(patch, max(1, min(image.shape[1:]) // 4))
    stride = max(1, int(np.sqrt(image[0].size / _PATCHES)))
    windows = sliding_window_view(image, (len(image), patch, patch))[0, ::stride, ::stride]
    vectors = windows.reshape(-1, len(image) * patch * patch).astype(np.float64)
    vectors -= vectors.mean(axis=0)
    values = np.linalg.eigvalsh(vectors.T @ vectors / len(vectors))
    for count in range(len(values), 0, -1):
        mean = values[:count].mean()
        if np.sum(values[:count] > mean) >= np.sum(values[:count] < mean):
            break
    return float(np.sqrt(max(mean, 0)))


class EigenvalueEstimator(ProfileEstimator):
    name = "eigenvalue"

    def __call__(self, frames: Sequence[Array], flows: Sequence[Array | None], space: Space) -> NoiseProfile:
        return NoiseProfile.white(eigenvalue_sigma(frames[0]))
