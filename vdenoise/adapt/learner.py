"""What MF2F and blind-spot tuning share: steps on examples, and judging the result on examples held out."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from vdenoise.adapt.examples import Example
from vdenoise.backends.device import Device
from vdenoise.media.picture import Array
from vdenoise.models.base import Denoiser

STANDARD_ERRORS = 3.0


def really_fell(before: Array, after: Array, least_fall: float = 0.0, standard_errors: float = STANDARD_ERRORS) -> bool:
    """Whether losses, example by example, fell by the share `least_fall` and by more than chance would give."""
    gains = before - after
    chance = standard_errors * gains.std() / np.sqrt(len(gains))
    return bool(gains.mean() > max(least_fall * np.abs(before).mean(), chance))


def in_groups(examples: Sequence[Example]) -> list[Sequence[Example]]:
    return [examples[first : first + 8] for first in range(0, len(examples), 8)]


class Learner:
    """Tunes `model` in place. It stays in evaluation mode, so that batch norm keeps its statistics."""

    batch: ClassVar[int] = 4
    optimizer: torch.optim.Optimizer

    def __init__(self, model: Denoiser, device: Device) -> None:
        self.model = device.place(model).eval()
        self.device = device
        self.start = copy.deepcopy(self.model).requires_grad_(False)
        self.rng = np.random.default_rng(0)

    def losses(self, model: Denoiser, examples: Sequence[Example]) -> Tensor:
        """A row for each example: the held-out measure, then whatever else `is_better` needs."""
        raise NotImplementedError

    def is_better(self, before: Array, after: Array, standard_errors: float = STANDARD_ERRORS) -> bool:
        """The verdict on two results of `measure`."""
        return really_fell(before[:, 0], after[:, 0], standard_errors=standard_errors)

    def training_loss(self, examples: Sequence[Example]) -> Tensor:
        raise NotImplementedError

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
        return torch.cat([self.losses(model, group) for group in in_groups(examples)]).cpu().numpy()
