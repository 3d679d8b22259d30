"""An unfinished training run on disk: everything that it needs to carry on where it stopped."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from vdenoise.errors import Notify, VdenoiseError
from vdenoise.training.recipe import Recipe, with_table
from vdenoise.weights.checkpoint import read_tensors, tensors_under, write_tensors

_MAY_CHANGE = ("steps", "minutes", "validate_every", "half")
_BEGUN_EARLIER = "begun_by_earlier_release"
"""Marks a run whose shipped recipe may have changed since it began."""


@dataclass
class TrainPosition:
    """How far a run has come."""

    step: int = 0
    seconds: float = 0.0
    best_psnr: float | None = None
    draws: int = 0
    """Of clips. One draw can serve several steps."""

    def progress(self, recipe: Recipe) -> float:
        """The share of the run that is done, by steps or by time, whichever is further."""
        return min(1, max(self.step / recipe.steps, self.seconds / 60 / recipe.minutes if recipe.minutes else 0))


def _plain(recipe: Recipe) -> dict[str, Any]:
    return {key: value for key, value in json.loads(json.dumps(asdict(recipe))).items() if key not in _MAY_CHANGE}


def resumed_recipe(path: Path, recipe: Recipe, notify: Notify) -> Recipe:
    """The recipe with which the run in `path` carries on, when `recipe` is asked for.

    Shipped recipes change between releases, so the run's own record counts.
    """
    header = read_tensors(path)[1]
    stored = header["recipe"]
    if header.get(_BEGUN_EARLIER) and stored["model"] == recipe.model and _changed_keys(stored, recipe):
        notify("this run was begun by an earlier vdenoise, and carries on with the recipe that it had then.")
        recipe = with_table(Recipe(), {key: getattr(recipe, key) for key in _MAY_CHANGE} | stored, str(path))
    if changed := _changed_keys(stored, recipe):
        raise VdenoiseError(
            f"the unfinished run in {path.parent} has another '{changed[0]}'. "
            "Use its recipe to resume it, or pass --restart."
        )
    return recipe


def _changed_keys(stored: dict[str, Any], recipe: Recipe) -> list[str]:
    then = _plain(with_table(Recipe(), stored, "the unfinished run"))
    return [key for key, value in _plain(recipe).items() if then[key] != value]


@dataclass(frozen=True)
class RunState:
    path: Path
    recipe: Recipe
    networks: nn.ModuleDict
    average: nn.ModuleDict
    optimizer: torch.optim.Optimizer

    def save(self, position: TrainPosition, tensors: dict[str, Tensor], header: dict[str, Any]) -> None:
        """`tensors` and `header` are the task's description of itself."""
        tensors = tensors | self.networks.state_dict(prefix="networks/") | self.average.state_dict(prefix="average/")
        for index, state in self.optimizer.state_dict()["state"].items():
            tensors |= {f"optimizer/{index}/{name}": value for name, value in state.items()}
        header = header | {"recipe": _plain(self.recipe), "position": asdict(position)}
        if self.path.exists() and read_tensors(self.path)[1].get(_BEGUN_EARLIER):
            header[_BEGUN_EARLIER] = True
        write_tensors(self.path, tensors, header)

    def load(self) -> TrainPosition:
        tensors, header = read_tensors(self.path)
        self.networks.load_state_dict(tensors_under("networks/", tensors))
        self.average.load_state_dict(tensors_under("average/", tensors))
        states: dict[int, dict[str, Tensor]] = {}
        for key, value in tensors_under("optimizer/", tensors).items():
            index, name = key.split("/")
            states.setdefault(int(index), {})[name] = value
        self.optimizer.load_state_dict({**self.optimizer.state_dict(), "state": states})
        return TrainPosition(**header["position"])
