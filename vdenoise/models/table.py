"""The one list of models."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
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
from vdenoise.models.released.cascade import ReleasedCascade
from vdenoise.models.released.fastdvdnet import ReleasedFastDvdNet
from vdenoise.models.released.ivdnet import ReleasedIvdNet, RepeatedLstm
from vdenoise.models.released.ncfl import ReleasedNcfl
from vdenoise.models.released.stbn import ReleasedStbn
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

    released: Network | None = None
    """For the compact configurations of generation 1."""
    released_paper: Network | None = None
    released_options: tuple[str, ...] = ()
    """Options that today's compact form has no use for. They belong to that of generation 1."""

    def make(self, config: Any) -> Denoiser:
        if self.paper is None:
            return self.compact(config)
        network, released = (self.compact, self.released) if config.compact else (self.paper, self.released_paper)
        return (released if released and config.generation == 1 else network)(config)


RELEASED_COMPACT = "compact-0.1"
_RELEASED_NCFL = NcflConfig(compact=True, features=8, widths=(32, 48, 64), attention=(16, 16), code_width=16)
_RELEASED_CASCADE = CascadeConfig(
    compact=True, iterations=6, core=48, search=2, pre_widths=(8, 16, 32), width=16, inner=8, taps=1, blocks=1
)
MODELS = {
    "swift": Architecture(swift_config.CONFIGS, Swift),
    "stbn": Architecture(
        {
            "compact": StbnConfig("yuv420", width=16, srfe_width=32, units=(1, 0, 1, 1), generation=2, integer=True),
            **stbn_paper.CONFIGS,
            RELEASED_COMPACT: StbnConfig("yuv420", width=16, srfe_width=32, units=(1, 1, 1, 2)),
        },
        CompactStbn,
        stbn_paper.PaperStbn,
        stbn_paper.config_of_authors,
        released=ReleasedStbn,
    ),
    "fastdvdnet": Architecture(
        {
            "compact": FastDvdConfig(compact=True, per_frame=24, generation=2, integer=True),
            "paper": FastDvdConfig(),
            RELEASED_COMPACT: FastDvdConfig(compact=True, per_frame=16, widths=(24, 32, 48)),
        },
        CompactFastDvdNet,
        fastdvdnet_paper.PaperFastDvdNet,
        fastdvdnet_paper.config_of_authors,
        released=ReleasedFastDvdNet,
        released_options=("widths", "bias"),
    ),
    "cascade": Architecture(
        {
            "compact": CascadeConfig(
                compact=True, iterations=3, core=48, border=4, search=32, width=24, inner=16, generation=2
            ),
            "paper": CascadeConfig(generation=2),
            RELEASED_COMPACT: _RELEASED_CASCADE,
        },
        CompactCascade,
        PaperCascade,
        released=ReleasedCascade,
        released_options=("pre_widths", "taps", "blocks"),
    ),
    "ivdnet": Architecture(
        {
            "compact": IvdConfig(compact=True, couplings=2, growth=8, kernels=(3, 1, 3), generation=2, integer=True),
            "paper": IvdConfig(generation=2),
            RELEASED_COMPACT: IvdConfig(compact=True, growth=8, kernels=(3, 3, 1, 1, 1), refiner_width=8),
        },
        CompactIvdNet,
        PaperIvdNet,
        released=ReleasedIvdNet,
        released_options=("refiner_width",),
        released_paper=partial(PaperIvdNet, lstm=RepeatedLstm),
    ),
    "ncfl": Architecture(
        {
            "compact": NcflConfig(compact=True, features=8, attention=(24,), code_width=32, generation=2, integer=True),
            "compact-weather": replace(_RELEASED_NCFL, weather=True),
            "paper": NcflConfig(),
            "paper-large": NcflConfig(restorers=2),
            "paper-bidirectional": NcflConfig(bidirectional=True),
            "paper-raw": NcflConfig(space="bayer"),
            RELEASED_COMPACT: _RELEASED_NCFL,
        },
        CompactNcfl,
        PaperNcfl,
        released=ReleasedNcfl,
        released_options=("widths", "restorers", "bidirectional", "weather"),
    ),
}


def build(name: str, config: str | None = None, options: dict[str, Any] | None = None) -> Denoiser:
    """An untrained model in a named configuration (by default its first), with `options` changed."""
    require_choice("model", name, MODELS)
    architecture = MODELS[name]
    config = config or next(iter(architecture.configs))
    require_choice(f"{name} configuration", config, architecture.configs)
    if config == "compact" and (unused := [key for key in options or {} if key in architecture.released_options]):
        raise UsageError(f"the compact {name} has no use for '{unused[0]}'. That option is for {RELEASED_COMPACT}.")
    return architecture.make(_changed(architecture.configs[config], options or {}, name))


def rebuild(name: str, stored: dict[str, Any]) -> Denoiser:
    """The model of a stored configuration, which must be whole."""
    require_choice("model", name, MODELS)
    any_config = next(iter(MODELS[name].configs.values()))
    if missing := [field.name for field in fields(any_config) if field.name not in stored]:
        raise UsageError(f"the configuration of {name} lacks '{missing[0]}'.")
    return MODELS[name].make(_changed(any_config, stored, name))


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
    lesser.treatment = model.treatment
    return lesser.train(model.training)
