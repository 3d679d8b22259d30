"""Optimizers and learning-rate schedules."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from vdenoise.training.recipe import Recipe

_MOMENTUM = 0.93
_ADAM_STEP_SIZE = 0.2
"""The typical root-mean-square of an update by Adam, to which Muon's is scaled."""
_WARM_UP_STEPS = 60
_DECAY_SHARE = 0.6


def _orthogonalise(matrix: Tensor) -> Tensor:
    """Push every singular value towards one, by Newton-Schulz steps with Jordan et al.'s coefficients."""
    is_tall = matrix.shape[0] > matrix.shape[1]
    x = matrix.T if is_tall else matrix
    x = x / (x.norm() + 1e-12)
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x.T if is_tall else x


class Muon(torch.optim.Optimizer):
    """Muon on inner kernels, flattened to matrices and scaled to AdamW's step size; AdamW on the rest.

    `torch.optim.Muon` takes only matrices, and works in bfloat16, which most CPUs emulate slowly.
    """

    def __init__(self, groups: Iterable[dict[str, Any]], lr: float, weight_decay: float) -> None:
        super().__init__(groups, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None:
                    is_inner = weight.ndim > 1 and len(weight) >= 16 and weight[0].numel() >= 16
                    update = (self._muon if is_inner else self._adam)(weight.grad, self.state[weight])
                    if is_inner:
                        weight.mul_(1 - group["lr"] * group["weight_decay"])
                    weight.sub_(update * group["lr"])

    @staticmethod
    def _muon(gradient: Tensor, state: dict[str, Tensor]) -> Tensor:
        momentum = state.setdefault("momentum", torch.zeros_like(gradient)).lerp_(gradient, 1 - _MOMENTUM)
        matrix = gradient.lerp(momentum, _MOMENTUM).flatten(1)
        return (_orthogonalise(matrix) * (_ADAM_STEP_SIZE * math.sqrt(max(matrix.shape)))).reshape(gradient.shape)

    @staticmethod
    def _adam(gradient: Tensor, state: dict[str, Tensor]) -> Tensor:
        step = state["step"] = state.get("step", gradient.new_zeros(())).to(gradient.device).add_(1)
        mean = state.setdefault("mean", torch.zeros_like(gradient)).lerp_(gradient, 0.1)
        square = state.setdefault("square", torch.zeros_like(gradient)).lerp_(gradient.square(), 0.01)
        return torch.div(mean / (1 - 0.9**step), (square / (1 - 0.99**step)).sqrt() + 1e-8)


def make_optimizer(networks: nn.ModuleDict, recipe: Recipe) -> torch.optim.Optimizer:
    """One group for each top-level part of each network, named like `model.merge`, so that each has its own rate."""
    parts: dict[str, list[Tensor]] = {}
    for name, parameter in networks.named_parameters():
        if parameter.requires_grad:
            parts.setdefault(".".join(name.split(".")[:2]), []).append(parameter)
    groups = [{"name": name, "params": parameters} for name, parameters in parts.items()]
    kind = {"muon": Muon, "adam": torch.optim.Adam, "adamw": torch.optim.AdamW}[recipe.optimizer]
    optimizer: torch.optim.Optimizer = kind(groups, lr=recipe.learning_rate, weight_decay=recipe.weight_decay)
    return optimizer


def learning_rate(recipe: Recipe, step: int, progress: float) -> float:
    """`trapezoid` warms up, stays flat, and falls to zero over the last 60%; `steps` follows the milestones."""
    if recipe.schedule == "trapezoid":
        factor = min(1, (step + 1) / min(_WARM_UP_STEPS, 1 + recipe.steps // 10), (1 - progress) / _DECAY_SHARE)
    elif recipe.schedule == "cosine":
        factor = (1 + math.cos(math.pi * progress)) / 2
    else:
        factor = next((scale for start, scale in sorted(recipe.milestones, reverse=True) if progress >= start), 1)
    return recipe.learning_rate * factor
