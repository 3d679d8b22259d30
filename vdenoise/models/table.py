"""The one list of models."""

from __future__ import annotations

from dataclasses import MISSING, fields, replace
from typing import Any

from vdenoise.errors import UsageError, require_choice
from vdenoise.models.base import Denoiser
from vdenoise.models.cascade.network import Cascade
from vdenoise.models.fastdvdnet import FastDvdNet
from vdenoise.models.ivdnet.network import IvdNet
from vdenoise.models.ncfl.network import Ncfl
from vdenoise.models.stbn.network import Stbn
from vdenoise.models.swift.network import Swift

MODELS: dict[str, type[Denoiser]] = {model.name: model for model in (Swift, Stbn, FastDvdNet, Cascade, IvdNet, Ncfl)}


def build(name: str, config: str | None = None, options: dict[str, Any] | None = None) -> Denoiser:
    """An untrained model in a named configuration (by default its first), with `options` changed."""
    require_choice("model", name, MODELS)
    model = MODELS[name]
    config = config or next(iter(model.configs))
    require_choice(f"{name} configuration", config, model.configs)
    base = model.configs[config]
    known = [field.name for field in fields(base)]
    if unknown := [key for key in options or {} if key not in known]:
        raise UsageError(f"{name} has no option '{unknown[0]}'. It has: {', '.join(known)}.")
    changes = {key: tuple(value) if isinstance(value, list) else value for key, value in (options or {}).items()}
    return model(replace(base, **changes))


def rebuild(name: str, stored: dict[str, Any]) -> Denoiser:
    """The model of a stored configuration. Fields added since take their own defaults, which are the old behaviour."""
    require_choice("model", name, MODELS)
    added = {f.name: f.default for f in fields(next(iter(MODELS[name].configs.values()))) if f.default is not MISSING}
    return build(name, options=added | stored)
