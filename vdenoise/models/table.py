"""The one list of models."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

from torch import Tensor

from vdenoise.errors import UsageError, require_choice
from vdenoise.models.base import Denoiser
from vdenoise.models.cascade.base import CascadeConfig
from vdenoise.models.cascade.compact import CompactCascade
from vdenoise.models.cascade.paper import PaperCascade
from vdenoise.models.fastdvdnet import paper as fastdvdnet_paper
from vdenoise.models.fastdvdnet.blocks import FastDvdConfig
from vdenoise.models.fastdvdnet.compact import CompactFastDvdNet
from vdenoise.models.ivdnet.compact import CompactIvdNet
from vdenoise.models.ivdnet.config import IvdConfig
from vdenoise.models.ivdnet.paper import PaperIvdNet
from vdenoise.models.ncfl.compact import CompactNcfl
from vdenoise.models.ncfl.config import NcflConfig
from vdenoise.models.ncfl.paper import PaperNcfl
from vdenoise.models.stbn import paper as stbn_paper
from vdenoise.models.stbn.base import StbnConfig
from vdenoise.models.stbn.compact import CompactStbn
from vdenoise.models.swift import config as swift_config
from vdenoise.models.swift.network import Swift

Network = Callable[[Any], Denoiser]


@dataclass(frozen=True)
class Architecture:
    configs: dict[str, Any]
    """Named configurations, each a frozen dataclass of plain values. The first is the default."""
    compact: Network
    paper: Network | None = None
    """For a configuration whose `compact` is false."""
    config_of_authors: Callable[[dict[str, Tensor]], Any] | None = None
    """The configuration of a state dict in the authors' format, or None if it is not one."""

    def make(self, config: Any) -> Denoiser:
        return self.paper(config) if self.paper and not config.compact else self.compact(config)


_COMPACT_NCFL = NcflConfig(compact=True, features=8, attention=(24,), code_width=32, integer=True, flow="steady")
MODELS = {
    "swift": Architecture(swift_config.CONFIGS, Swift),
    "stbn": Architecture(
        {
            "compact": StbnConfig("yuv420", width=16, srfe_width=32, units=(1, 0, 1, 1), integer=True, flow="steady"),
            **stbn_paper.CONFIGS,
        },
        CompactStbn,
        stbn_paper.PaperStbn,
        stbn_paper.config_of_authors,
    ),
    "fastdvdnet": Architecture(
        {"compact": FastDvdConfig(compact=True, per_frame=24, integer=True, flow="steady"), "paper": FastDvdConfig()},
        CompactFastDvdNet,
        fastdvdnet_paper.PaperFastDvdNet,
        fastdvdnet_paper.config_of_authors,
    ),
    "cascade": Architecture(
        {
            "compact": CascadeConfig(
                compact=True, iterations=3, core=48, border=4, search=32, width=24, inner=16, flow="steady"
            ),
            "paper": CascadeConfig(),
        },
        CompactCascade,
        PaperCascade,
    ),
    "ivdnet": Architecture(
        {
            "compact": IvdConfig(compact=True, couplings=2, growth=8, kernels=(3, 1, 3), integer=True, flow="steady"),
            "paper": IvdConfig(),
        },
        CompactIvdNet,
        PaperIvdNet,
    ),
    "ncfl": Architecture(
        {
            "compact": _COMPACT_NCFL,
            "weather": replace(_COMPACT_NCFL, weather=True, integer=False),
            "paper": NcflConfig(),
            "paper-large": NcflConfig(restorers=2),
            "paper-bidirectional": NcflConfig(bidirectional=True),
            "paper-raw": NcflConfig(space="bayer"),
        },
        CompactNcfl,
        PaperNcfl,
    ),
}


def named_config(name: str, config: str | None = None, options: dict[str, Any] | None = None) -> Any:
    """A model's named configuration (by default its first), with `options` changed."""
    require_choice("model", name, MODELS)
    configs = MODELS[name].configs
    config = config or next(iter(configs))
    require_choice(f"{name} configuration", config, configs)
    return _changed(configs[config], options or {}, name)


def stored_config(name: str, stored: dict[str, Any]) -> Any:
    """A configuration as a checkpoint stores it, which must be whole."""
    if missing := [field.name for field in fields(named_config(name)) if field.name not in stored]:
        raise UsageError(f"the configuration of {name} lacks '{missing[0]}'.")
    return named_config(name, options=stored)


def build(name: str, config: str | None = None, options: dict[str, Any] | None = None) -> Denoiser:
    """An untrained model in a `named_config`."""
    chosen = named_config(name, config, options)
    return MODELS[name].make(chosen)


def _changed(config: Any, options: dict[str, Any], name: str) -> Any:
    """`config` with `options` as JSON and TOML give them: lists for tuples, and tables for the configurations in it."""
    known = [field.name for field in fields(config)]
    if unknown := [key for key in options if key not in known]:
        raise UsageError(f"{name} has no option '{unknown[0]}'. It has: {', '.join(known)}.")

    def converted(key: str, value: Any) -> Any:
        if isinstance(value, dict) and is_dataclass(inner := getattr(config, key)):
            return _changed(inner, value, f"the {key} of {name}")
        return tuple(value) if isinstance(value, list) else value

    return replace(config, **{key: converted(key, value) for key, value in options.items()})


def ablated(model: Denoiser, part: str) -> Denoiser:
    """A published method with its weights as they are, and one of its configuration's `PARTS` taken out."""
    lesser = MODELS[model.name].make(replace(model.config, without=(*model.config.without, part)))
    own = lesser.state_dict()
    lesser.load_state_dict({name: tensor for name, tensor in model.state_dict().items() if name in own}, strict=False)
    lesser.processing = model.processing
    return lesser.train(model.training)
