"""The one list of models."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import MISSING, dataclass, fields, replace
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
from vdenoise.models.ivdnet.base import IvdConfig
from vdenoise.models.ivdnet.compact import CompactIvdNet
from vdenoise.models.ivdnet.paper import PaperIvdNet
from vdenoise.models.ncfl.base import NcflConfig
from vdenoise.models.ncfl.compact import CompactNcfl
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
        return self.compact(config) if self.paper is None or config.compact else self.paper(config)


_COMPACT_NCFL = NcflConfig(compact=True, features=8, widths=(32, 48, 64), attention=(16, 16), code_width=16)
_COMPACT_CASCADE = CascadeConfig(
    compact=True, iterations=6, core=48, search=2, pre_widths=(8, 16, 32), width=16, inner=8, taps=1, blocks=1
)
MODELS = {
    "swift": Architecture(swift_config.CONFIGS, Swift),
    "stbn": Architecture(
        {"compact": StbnConfig("yuv420", width=16, srfe_width=32, units=(1, 1, 1, 2)), **stbn_paper.CONFIGS},
        CompactStbn,
        stbn_paper.PaperStbn,
        stbn_paper.config_of_authors,
    ),
    "fastdvdnet": Architecture(
        {"compact": FastDvdConfig(compact=True, per_frame=16, widths=(24, 32, 48)), "paper": FastDvdConfig()},
        CompactFastDvdNet,
        fastdvdnet_paper.PaperFastDvdNet,
        fastdvdnet_paper.config_of_authors,
    ),
    "cascade": Architecture({"compact": _COMPACT_CASCADE, "paper": CascadeConfig()}, CompactCascade, PaperCascade),
    "ivdnet": Architecture(
        {"compact": IvdConfig(compact=True, growth=8, kernels=(3, 3, 1, 1, 1), refiner_width=8), "paper": IvdConfig()},
        CompactIvdNet,
        PaperIvdNet,
    ),
    "ncfl": Architecture(
        {
            "compact": _COMPACT_NCFL,
            "compact-weather": replace(_COMPACT_NCFL, weather=True),
            "paper": NcflConfig(),
            "paper-large": NcflConfig(restorers=2),
            "paper-bidirectional": NcflConfig(bidirectional=True),
        },
        CompactNcfl,
        PaperNcfl,
    ),
}


def build(name: str, config: str | None = None, options: dict[str, Any] | None = None) -> Denoiser:
    """An untrained model in a named configuration (by default its first), with `options` changed."""
    require_choice("model", name, MODELS)
    architecture = MODELS[name]
    config = config or next(iter(architecture.configs))
    require_choice(f"{name} configuration", config, architecture.configs)
    base = architecture.configs[config]
    known = [field.name for field in fields(base)]
    if unknown := [key for key in options or {} if key not in known]:
        raise UsageError(f"{name} has no option '{unknown[0]}'. It has: {', '.join(known)}.")
    changes = {key: tuple(value) if isinstance(value, list) else value for key, value in (options or {}).items()}
    return architecture.make(replace(base, **changes))


def rebuild(name: str, stored: dict[str, Any]) -> Denoiser:
    """The model of a stored configuration. Fields added since take their own defaults, which are the old behaviour."""
    require_choice("model", name, MODELS)
    any_config = next(iter(MODELS[name].configs.values()))
    defaults = {field.name: field.default for field in fields(any_config) if field.default is not MISSING}
    return build(name, options=defaults | stored)
