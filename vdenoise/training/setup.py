"""Set up a training run."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import torch

from vdenoise.data.footage import Footage
from vdenoise.errors import Notify, VdenoiseError, ignore
from vdenoise.files import check_output, remove
from vdenoise.models.base import Denoiser
from vdenoise.models.table import build
from vdenoise.training.ranks import Ranks
from vdenoise.training.recipe import Recipe
from vdenoise.training.state import TrainPosition, stored_run
from vdenoise.training.trainer import Paths, Trainer
from vdenoise.weights.store import find_weights


def starting_model(recipe: Recipe) -> Denoiser:
    """Seeded random weights; then, from `recipe.init`, every tensor that fits."""
    torch.manual_seed(recipe.seed)
    model = build(recipe.model, recipe.config, recipe.options)
    if recipe.init:
        own, given = model.state_dict(), model.inherited(find_weights(recipe.model, recipe.init).load())
        fitting = {name: value for name, value in given.items() if name in own and own[name].shape == value.shape}
        if 2 * len(fitting) < len(own):
            raise VdenoiseError(f"the weights {recipe.init} do not fit this configuration of {recipe.model}.")
        model.load_state_dict(fitting, strict=False)
    return model


def train(
    recipe: Recipe,
    data: Path,
    paths: Paths,
    ranks: Ranks,
    *,
    restart: bool = False,
    workers: int = 0,
    notify: Notify = ignore,
    on_step: Callable[[float, float], None] | None = None,
) -> TrainPosition:
    """Train, or resume the unfinished run of `paths`. The pool of clips is removed at the end, unless it is shared."""
    check_output(paths.weights, overwrite=True)
    if paths.weights.exists() and not (restart or paths.state.exists()):
        raise VdenoiseError(f"{paths.weights} already exists, with no run to resume. Pass --restart to replace it.")
    if paths.state.exists() and not restart:
        recipe, model = stored_run(paths.state, recipe, notify)
    else:
        model = starting_model(recipe)
    footage = Footage(data, recipe.noise, notify)
    if restart and not ranks.rank:
        remove(paths.state)
        remove(paths.log)
    ranks.wait()
    position = Trainer(model, recipe, footage, paths, ranks, notify).run(workers=workers, on_step=on_step)
    ranks.wait()
    if not (ranks.rank or paths.shared_pool):
        remove(paths.pool)
    return position
