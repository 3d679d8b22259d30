"""Set up a training run."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import cast

import torch

from vdenoise.data.footage import Footage
from vdenoise.errors import Notify, UsageError, VdenoiseError, ignore
from vdenoise.files import check_output, remove
from vdenoise.models.base import BRIGHTNESS_HOLD, Denoiser, TrainBatch
from vdenoise.models.flow.pwcnet import PwcNet
from vdenoise.models.flow.raft import Raft
from vdenoise.models.flow.spynet import SpyNet
from vdenoise.models.fusion.restorer import Restorer
from vdenoise.models.swift.network import Swift
from vdenoise.models.table import build
from vdenoise.training.pool import Pool
from vdenoise.training.pruning import is_narrowing, prune
from vdenoise.training.ranks import Ranks
from vdenoise.training.recipe import Recipe
from vdenoise.training.state import TrainPosition, stored_run
from vdenoise.training.trainer import Paths, Trainer
from vdenoise.weights.checkpoint import describe_model
from vdenoise.weights.flow import load_flow_weights
from vdenoise.weights.manifest import manifest
from vdenoise.weights.store import find_weights
from vdenoise.weights.upgrade import upgraded_recipe

_PRUNING_BATCHES = 48

Batches = Callable[[Denoiser], Iterable[TrainBatch]]
"""Gives some training batches for a model."""


def starting_model(recipe: Recipe, batches: Batches = lambda model: (), notify: Notify = ignore) -> Denoiser:
    """Seeded random weights and pretrained restorers; or, from `recipe.init`, every tensor that fits.

    A swift that is narrower than `recipe.init` keeps the channels that count most on `batches`.
    """
    start = describe_model(find_weights(recipe.model, recipe.init).load()) if recipe.init else {}
    changes, notice = upgraded_recipe(asdict(recipe), start)
    recipe = replace(recipe, **changes)
    if notice:
        notify(notice)
    torch.manual_seed(recipe.seed)
    model = build(recipe.model, recipe.config, recipe.options)
    if recipe.init:
        _inherit(model, recipe, batches)
    else:
        for restorer in (module for module in model.modules() if isinstance(module, Restorer)):
            _start_from_swift(restorer)
    if recipe.flow_weights:
        networks = [module for module in model.children() if isinstance(module, PwcNet | Raft | SpyNet)]
        if not networks:
            raise UsageError(f"flow_weights is for a paper's flow network, and this {recipe.model} has none.")
        load_flow_weights(networks[0], Path(recipe.flow_weights))
    return model


def pruning_batches(recipe: Recipe, footage: Footage, folder: Path) -> Batches:
    """The first batches of a run whose pool is in `folder`."""

    def batches(model: Denoiser) -> Iterator[TrainBatch]:
        pool = Pool(footage, recipe, model, folder)
        return (TrainBatch(*pool[step, recipe.phases[-1]]) for step in range(min(_PRUNING_BATCHES, recipe.steps)))

    return batches


def _start_from_swift(restorer: Restorer) -> None:
    for entry in manifest()["swift"].values():
        body = cast(Swift, find_weights("swift", entry.name, may_be_file=False).load()).body
        if body.shape == restorer.body.shape:
            restorer.start_from(body)
            return


def _inherit(model: Denoiser, recipe: Recipe, batches: Batches) -> None:
    other = find_weights(recipe.model, recipe.init).load()
    if isinstance(model, Swift) and isinstance(other, Swift) and is_narrowing(other, model):
        prune(other, model, batches(model))
        return
    own, given = model.state_dict(), model.inherited(other)
    fitting = {name: value for name, value in given.items() if name in own and own[name].shape == value.shape}
    if 2 * len(fitting) < len(own):
        raise VdenoiseError(f"the weights {recipe.init} do not fit this configuration of {recipe.model}.")
    model.load_state_dict(fitting, strict=False)


def train(
    recipe: Recipe,
    data: Path,
    paths: Paths,
    ranks: Ranks,
    *,
    restart: bool = False,
    workers: int | None = None,
    notify: Notify = ignore,
    on_step: Callable[[float, float], None] | None = None,
) -> TrainPosition:
    """Train, or resume the unfinished run of `paths`. The pool of clips is removed at the end, unless it is shared."""
    check_output(paths.weights, overwrite=True)
    if paths.weights.exists() and not (restart or paths.state.exists()):
        raise VdenoiseError(f"{paths.weights} already exists, with no run to resume. Pass --restart to replace it.")
    model = None
    if paths.state.exists() and not restart:
        recipe, model = stored_run(paths.state, recipe, notify)
    footage = Footage(data, recipe.noise, notify)
    model = model or starting_model(recipe, pruning_batches(recipe, footage, paths.pool), notify)
    if footage.is_more_than_noise:
        # To undo haze, say, it must be free to change an area's brightness.
        model.treatment = model.treatment.without(BRIGHTNESS_HOLD)
    if restart and not ranks.rank:
        remove(paths.state)
        remove(paths.log)
    ranks.wait()
    position = Trainer(model, recipe, footage, paths, ranks, notify).run(workers=workers, on_step=on_step)
    ranks.wait()
    if not (ranks.rank or paths.shared_pool):
        remove(paths.pool)
    return position
