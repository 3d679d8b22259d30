"""What MF2F and blind-spot tuning share: steps on examples, and judging the result on examples held out."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from vdenoise.adapt.examples import Example
from vdenoise.engine.device import Device
from vdenoise.media.picture import Array
from vdenoise.models.base import Denoiser


@dataclass(frozen=True)
class Verdict:
    """Held-out losses before and after, example by example."""

    before: Array
    after: Array
    least_fall: float

    @property
    def fall(self) -> float:
        """The share by which the loss fell."""
        return float((self.before - self.after).mean() / max(np.abs(self.before).mean(), 1e-12))

    @property
    def is_better(self) -> bool:
        """A fall that is neither chance, nor small enough to come from the loss's own bias."""
        gains = self.before - self.after
        return self.fall > self.least_fall and bool(gains.mean() > 3 * gains.std() / np.sqrt(len(gains)))


class Learner:
    """Tunes `model` in place. It stays in evaluation mode, so that batch norm keeps its statistics."""

    batch: ClassVar[int] = 4
    least_fall: float
    optimizer: torch.optim.Optimizer

    def __init__(self, model: Denoiser, device: Device) -> None:
        self.model, self.device = device.place(model).eval(), device
        self.start = copy.deepcopy(self.model).requires_grad_(False)
        self.rng = np.random.default_rng(0)

    def losses(self, model: Denoiser, examples: Sequence[Example]) -> Tensor:
        """The held-out measure of each example."""
        raise NotImplementedError

    def training_loss(self, examples: Sequence[Example]) -> Tensor:
        return self.losses(self.model, examples).mean()

    def step(self, examples: Sequence[Example], rate_scale: float = 1.0) -> None:
        chosen = [examples[index] for index in self.rng.integers(len(examples), size=self.batch)]
        with torch.enable_grad():
            self.model.zero_grad()
            self.training_loss(chosen).backward()
        for group in self.optimizer.param_groups:
            group["lr"] = group.setdefault("full_lr", group["lr"]) * rate_scale
        if torch.nn.utils.clip_grad_norm_(self.model.parameters(), 1).isfinite():
            self.optimizer.step()

    @torch.no_grad()
    def measure(self, model: Denoiser, examples: Sequence[Example]) -> Array:
        groups = (examples[first : first + 8] for first in range(0, len(examples), 8))
        return torch.cat([self.losses(model, group) for group in groups]).cpu().numpy()
