"""Round a convolution's weights to bytes."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_CORRELATION = 0.7
"""Taken for that between neighbouring values of any input."""


@cache
def _compensation(size: int) -> Array:
    """Row i: how much of tap i's rounding error each later tap should make up for (Frantar et al. 2022, GPTQ)."""
    places = np.argwhere(np.ones((size, size)))
    covariance = _CORRELATION ** np.linalg.norm(places[:, None] - places, axis=2)
    upper = np.linalg.cholesky(np.linalg.inv(covariance)).T
    return np.asarray(upper / upper.diagonal()[:, None], np.float32)


def rounded(weight: Array) -> Array:
    """Whole numbers for (outputs, inputs, size, size) weights. Their errors cancel where the input is smooth."""
    size = weight.shape[2]
    taps = np.array(weight.reshape(-1, size * size).T, np.float32, order="C")
    for tap, shares in enumerate(_compensation(size)):
        whole = np.rint(taps[tap])
        taps[tap + 1 :] -= shares[tap + 1 :, None] * (taps[tap] - whole)
        taps[tap] = whole
    return taps.T.reshape(weight.shape)
