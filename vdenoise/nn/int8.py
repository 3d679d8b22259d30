"""How activations are coded in 8-bit integers. Each channel has its own step, which is folded into the weights."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

MIDDLE = 128


@dataclass(frozen=True)
class Quantisation:
    """The byte b of a channel stands for (b - zero) * its step."""

    steps: Tensor
    zero: int = MIDDLE

    @classmethod
    def signed(cls, activation_range: Tensor) -> Quantisation:
        return cls(activation_range / MIDDLE)

    @classmethod
    def rectified(cls, activation_range: Tensor) -> Quantisation:
        """For the output of a ReLU. Saturating at zero is then the ReLU."""
        return cls(activation_range / 255, 0)
