"""The choices that make one form of IVDNet."""

from __future__ import annotations

from dataclasses import dataclass

from vdenoise.models.parts import MethodConfig


@dataclass(frozen=True)
class IvdConfig(MethodConfig):
    PARTS = ("alignment", "motion-refiner", "noise-map", "lstm", "recurrence")

    compact: bool = False
    couplings: int = 8
    growth: int = 32
    kernels: tuple[int, ...] = (3, 3, 3, 3, 3)
    refiner_width: int = 64
