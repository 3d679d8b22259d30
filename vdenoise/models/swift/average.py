"""A running average of aligned frames that knows how much noise it has left, as a Kalman filter does.

That is its `sigma`, in units of one frame's noise: 1 for a single frame, and a quarter for the mean of sixteen.
"""

from __future__ import annotations

import torch
from torch import Tensor

MEMORY = 0.97
"""The most of its frames that the average keeps at each step, so that it holds 33 of them at most."""
_TRUST_BIAS = 1.5
"""An untrained network keeps four fifths of the frames."""


def odds_of_average(logit: Tensor, sigma: Tensor) -> Tensor:
    """The weight of the average against one new frame: the number of its frames, as far as they are trusted."""
    return MEMORY * torch.sigmoid(logit + _TRUST_BIAS) / sigma.square()
