"""The bundled weights of the networks that denoise nothing themselves: the noise estimators and the dust detector."""

from __future__ import annotations

from functools import cache
from typing import TypeVar

import torch
from torch import nn

from vdenoise.nn.dust_detector import DustDetector
from vdenoise.noise.estimator import NoiseEstimator
from vdenoise.weights.checkpoint import read_tensors
from vdenoise.weights.manifest import Entry, detectors, estimators

Network = TypeVar("Network", bound=nn.Module)


def _loaded(kind: type[Network], entry: Entry) -> Network:
    # Its starting weights are drawn at random, which must not change the caller's random numbers.
    with torch.random.fork_rng(devices=[]):
        network = kind()
    network.load_state_dict(read_tensors(entry.bundled_path)[0])
    return network.eval().requires_grad_(False).to(memory_format=torch.channels_last)  # type: ignore[call-overload, no-any-return]


def noise_estimator(name: str) -> NoiseEstimator:
    return _loaded(NoiseEstimator, estimators()[name])


@cache
def dust_detector() -> DustDetector:
    return _loaded(DustDetector, detectors()["dust"])
