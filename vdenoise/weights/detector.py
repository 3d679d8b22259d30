"""The bundled dust detector."""

from __future__ import annotations

from functools import cache

from vdenoise.nn.dust_detector import DustDetector
from vdenoise.weights.checkpoint import for_inference, read_tensors
from vdenoise.weights.manifest import detectors


@cache
def dust_detector() -> DustDetector:
    return for_inference(DustDetector, read_tensors(detectors()["dust"].bundled_path)[0])
