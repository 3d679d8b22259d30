"""The bundled weights of the noise estimators."""

from __future__ import annotations

import torch

from vdenoise.noise.estimator import NoiseEstimator
from vdenoise.weights.checkpoint import read_tensors
from vdenoise.weights.manifest import estimators


def noise_estimator(name: str) -> NoiseEstimator:
    # Its starting weights are drawn at random, which must not change the caller's random numbers.
    with torch.random.fork_rng(devices=[]):
        estimator = NoiseEstimator()
    estimator.load_state_dict(read_tensors(estimators()[name].bundled_path)[0])
    return estimator.eval().requires_grad_(False).to(memory_format=torch.channels_last)  # type: ignore[call-overload, no-any-return]
