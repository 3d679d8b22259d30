"""The model that a training run starts from."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import cast

import torch

from vdenoise.errors import Notify, UsageError, VdenoiseError, ignore
from vdenoise.models.base import Denoiser, TrainBatch
from vdenoise.models.flow.pwcnet import PwcNet
from vdenoise.models.flow.raft import Raft
from vdenoise.models.flow.spynet import SpyNet
from vdenoise.models.fusion.restorer import Restorer
from vdenoise.models.swift.network import Swift
from vdenoise.models.table import named_config
from vdenoise.models.tuned_noise import TunedNoise
from vdenoise.noise.profile import NoiseProfile
from vdenoise.training.pruning import is_narrowing, prune
from vdenoise.training.recipe import Recipe, up_to_date
from vdenoise.weights.checkpoint import estimator_of, network_of
from vdenoise.weights.flow import load_flow_weights
from vdenoise.weights.manifest import manifest
from vdenoise.weights.store import find_weights

Batches = Callable[[Denoiser], Iterable[TrainBatch]]
"""Gives some training batches for a model."""


def starting_model(recipe: Recipe, batches: Batches = lambda model: (), notify: Notify = ignore) -> Denoiser:
    """Seeded random weights and pretrained restorers; or, from `recipe.init`, every tensor that fits.

    A swift that is narrower than `recipe.init` keeps the channels that count most on `batches`.
    """
    recipe = up_to_date(recipe, notify)
    torch.manual_seed(recipe.seed)
    model = network_of(recipe.model, named_config(recipe.model, recipe.config, recipe.options))
    if recipe.init:
        _inherit(model, recipe, batches)
    else:
        for restorer in (module for module in model.modules() if isinstance(module, Restorer)):
            _start_from_swift(restorer)
    if recipe.estimator:
        model.processing = replace(
            model.processing, estimator=estimator_of(find_weights(None, recipe.estimator).load())
        )
    if recipe.sigma:
        fixed = TunedNoise("sigma", model.spec.space).start_from(NoiseProfile.white(recipe.sigma / 255))
        model.tuned_noise = fixed.requires_grad_(False)
    if recipe.flow_weights:
        networks = [module for module in model.children() if isinstance(module, PwcNet | Raft | SpyNet)]
        if not networks:
            raise UsageError(f"flow_weights is for a paper's flow network, and this {recipe.model} has none.")
        load_flow_weights(networks[0], Path(recipe.flow_weights))
    return model


def _start_from_swift(restorer: Restorer) -> None:
    for entry in manifest()["swift"].values():
        body = cast(Swift, find_weights("swift", entry.name, may_be_file=False).load()).body
        if body.shape == restorer.body.shape:
            restorer.start_from(body)
            return


def _inherit(model: Denoiser, recipe: Recipe, batches: Batches) -> None:
    other = find_weights(recipe.model, recipe.init).load()
    if isinstance(model, Swift) and isinstance(other, Swift):
        narrow = Swift(replace(model.config, encoder=other.config.encoder, decoder=other.config.decoder))
        if is_narrowing(other, narrow):
            prune(other, narrow, batches(model))
            other = narrow
    own = model.state_dict()
    given = model.inherited(other)
    fitting = {name: value for name, value in given.items() if name in own and own[name].shape == value.shape}
    if 2 * len(fitting) < len(own):
        raise VdenoiseError(f"the weights {recipe.init} do not fit this configuration of {recipe.model}.")
    model.load_state_dict(fitting, strict=False)
