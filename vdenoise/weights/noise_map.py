"""The bundled weights of the noise estimator."""

from __future__ import annotations

from functools import cache

import torch

from vdenoise.noise.estimator import NoiseEstimator
from vdenoise.weights.checkpoint import read_tensors
from vdenoise.weights.manifest import noise_map_entry


@cache
def noise_estimator() -> NoiseEstimator:
    """It is small, and runs on the CPU beside the flow, whatever device the denoiser is on."""
    estimator = NoiseEstimator()
    estimator.load_state_dict(read_tensors(noise_map_entry().bundled_path)[0])
    return estimator.eval().requires_grad_(False).to(memory_format=torch.channels_last)  # type: ignore[call-overload, no-any-return]
