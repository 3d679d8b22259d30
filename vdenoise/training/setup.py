"""Set up a training run."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import cast

import torch

from vdenoise.data.footage import Footage
from vdenoise.errors import Notify, UsageError, VdenoiseError, ignore
from vdenoise.files import check_output, remove
from vdenoise.models.base import Denoiser
from vdenoise.models.flow.pwcnet import PwcNet
from vdenoise.models.flow.raft import Raft
from vdenoise.models.flow.spynet import SpyNet
from vdenoise.models.fusion.restorer import Restorer
from vdenoise.models.parts import MethodConfig
from vdenoise.models.swift.network import Swift
from vdenoise.models.table import RELEASED_COMPACT, build, released_model
from vdenoise.training.ranks import Ranks
from vdenoise.training.recipe import Recipe
from vdenoise.training.state import TrainPosition, stored_run
from vdenoise.training.trainer import Paths, Trainer
from vdenoise.weights.flow import load_flow_weights
from vdenoise.weights.store import find_weights


def starting_model(recipe: Recipe) -> Denoiser:
    """Seeded random weights and pretrained restorers; or, from `recipe.init`, every tensor that fits."""
    torch.manual_seed(recipe.seed)
    model = build(recipe.model, recipe.config, recipe.options)
    if recipe.init:
        model = _inheriting(model, recipe)
    else:
        for restorer in (module for module in model.modules() if isinstance(module, Restorer)):
            restorer.start_from(cast(Swift, find_weights("swift", restorer.preset).load()).body)
    if recipe.flow_weights:
        networks = [module for module in model.children() if isinstance(module, PwcNet | Raft | SpyNet)]
        if not networks:
            raise UsageError(f"flow_weights is for a paper's flow network, and this {recipe.model} has none.")
        load_flow_weights(networks[0], Path(recipe.flow_weights))
    return model


def _is_released(model: Denoiser) -> bool:
    return isinstance(model.config, MethodConfig) and model.config.generation == 1


def _inheriting(model: Denoiser, recipe: Recipe) -> Denoiser:
    """Recipes of 0.1.0 meant its networks by `compact`, both as a configuration and as NCFL's weights."""
    means_released = _is_released(model) and (recipe.model, recipe.init) == ("ncfl", "compact")
    other = find_weights(recipe.model, RELEASED_COMPACT if means_released else recipe.init).load()
    if _is_released(other) and not _is_released(model):
        model = released_model(recipe.model, recipe.config, recipe.options)
    own, given = model.state_dict(), model.inherited(other)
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
    model.relights = footage.is_more_than_noise
    if restart and not ranks.rank:
        remove(paths.state)
        remove(paths.log)
    ranks.wait()
    position = Trainer(model, recipe, footage, paths, ranks, notify).run(workers=workers, on_step=on_step)
    ranks.wait()
    if not (ranks.rank or paths.shared_pool):
        remove(paths.pool)
    return position
