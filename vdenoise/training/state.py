"""An unfinished training run on disk: everything that it needs to carry on where it stopped."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, cast

import torch
from torch import nn

from vdenoise.errors import Notify, VdenoiseError
from vdenoise.models.base import Denoiser
from vdenoise.training.recipe import Recipe, with_table
from vdenoise.weights.checkpoint import describe_model, described_model, read_tensors, write_tensors
from vdenoise.weights.upgrade import BEGUN_EARLIER

_MAY_CHANGE = ("steps", "minutes", "validate_every", "half")


@dataclass
class TrainPosition:
    """How far a run has come."""

    step: int = 0
    seconds: float = 0.0
    best_psnr: float | None = None

    def progress(self, recipe: Recipe) -> float:
        """The share of the run that is done, by steps or by time, whichever is further."""
        return min(1, max(self.step / recipe.steps, self.seconds / 60 / recipe.minutes if recipe.minutes else 0))


def _plain(recipe: Recipe) -> dict[str, Any]:
    return {key: value for key, value in json.loads(json.dumps(asdict(recipe))).items() if key not in _MAY_CHANGE}


def stored_run(path: Path, recipe: Recipe, notify: Notify) -> tuple[Recipe, Denoiser]:
    """The recipe and the untrained model with which the run in `path` carries on, when `recipe` is asked for.

    Named configurations and shipped recipes change between releases, so the run's own record counts.
    """
    header = read_tensors(path)[1]
    stored = header["recipe"]
    if header.get(BEGUN_EARLIER) and stored["model"] == recipe.model and _changed_keys(stored, recipe):
        notify("this run was begun by an earlier vdenoise, and carries on with the recipe that it had then.")
        recipe = with_table(recipe, stored, str(path))
    if changed := _changed_keys(stored, recipe):
        raise VdenoiseError(
            f"the unfinished run in {path.parent} has another '{changed[0]}'. "
            "Use its recipe to resume it, or pass --restart."
        )
    return recipe, described_model(header)


def _changed_keys(stored: dict[str, Any], recipe: Recipe) -> list[str]:
    asked = _plain(recipe)
    return [key for key, value in stored.items() if asked.get(key) != value]


def save_run(
    path: Path, *, recipe: Recipe, position: TrainPosition, networks: nn.ModuleDict, optimizer: torch.optim.Optimizer
) -> None:
    """`networks` holds the `model` and its `average`."""
    model = cast(Denoiser, networks["model"])
    tensors = {f"networks/{name}": value for name, value in networks.state_dict().items()}
    tensors |= {f"training/{name}": value for name, value in model.training_state().items()}
    for index, state in optimizer.state_dict()["state"].items():
        tensors |= {f"optimizer/{index}/{name}": value for name, value in state.items()}
    header = describe_model(model) | {"recipe": _plain(recipe), "position": asdict(position)}
    if path.exists() and read_tensors(path)[1].get(BEGUN_EARLIER):
        header[BEGUN_EARLIER] = True
    write_tensors(path, tensors, header)


def load_run(path: Path, networks: nn.ModuleDict, optimizer: torch.optim.Optimizer) -> TrainPosition:
    tensors, header = read_tensors(path)
    weights, training, states = {}, {}, dict[int, dict[str, torch.Tensor]]()
    for key, value in tensors.items():
        match key.split("/"):
            case ["networks", name]:
                weights[name] = value
            case ["training", name]:
                training[name] = value
            case ["optimizer", index, name]:
                states.setdefault(int(index), {})[name] = value
    networks.load_state_dict(weights)
    cast(Denoiser, networks["model"]).restore_training_state(training)
    optimizer.load_state_dict({**optimizer.state_dict(), "state": states})
    return TrainPosition(**header["position"])
