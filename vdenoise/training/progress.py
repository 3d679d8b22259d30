"""An unfinished training run on disk: everything that it needs to carry on where it stopped."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from vdenoise.errors import VdenoiseError
from vdenoise.training.recipe import Recipe
from vdenoise.weights.checkpoint import read_tensors, write_tensors

_MAY_CHANGE = ("steps", "minutes", "validate_every", "half")


@dataclass
class Position:
    """How far a run has come."""

    step: int = 0
    seconds: float = 0.0
    best_psnr: float | None = None

    def progress(self, recipe: Recipe) -> float:
        """The share of the run that is done, by steps or by time, whichever is further."""
        return min(1, max(self.step / recipe.steps, self.seconds / 60 / recipe.minutes if recipe.minutes else 0))


def _plain(recipe: Recipe) -> dict[str, Any]:
    return {key: value for key, value in json.loads(json.dumps(asdict(recipe))).items() if key not in _MAY_CHANGE}


def save_run(
    path: Path, recipe: Recipe, position: Position, networks: nn.Module, optimizer: torch.optim.Optimizer
) -> None:
    tensors = {f"networks/{name}": value for name, value in networks.state_dict().items()}
    for index, state in optimizer.state_dict()["state"].items():
        tensors |= {f"optimizer/{index}/{name}": value for name, value in state.items()}
    write_tensors(path, tensors, {"recipe": _plain(recipe), "position": asdict(position)})


def load_run(path: Path, recipe: Recipe, networks: nn.Module, optimizer: torch.optim.Optimizer) -> Position:
    tensors, header = read_tensors(path)
    if changed := [key for key, value in header["recipe"].items() if _plain(recipe).get(key) != value]:
        raise VdenoiseError(
            f"the unfinished run in {path.parent} has another '{changed[0]}'. "
            "Use its recipe to resume it, or pass --restart."
        )
    weights, states = {}, dict[int, dict[str, torch.Tensor]]()
    for key, value in tensors.items():
        match key.split("/"):
            case ["networks", name]:
                weights[name] = value
            case ["optimizer", index, name]:
                states.setdefault(int(index), {})[name] = value
    networks.load_state_dict(weights)
    optimizer.load_state_dict({**optimizer.state_dict(), "state": states})
    return Position(**header["position"])
