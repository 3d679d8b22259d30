"""The networks of 0.1.0 that differ from today's. Their configurations have the `generation` 1."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from vdenoise.legacy.networks.cascade import ReleasedCascade, ReleasedPaperCascade
from vdenoise.legacy.networks.fastdvdnet import ReleasedFastDvdNet
from vdenoise.legacy.networks.ivdnet import ReleasedIvdNet, RepeatedLstm
from vdenoise.legacy.networks.ncfl import ReleasedNcfl
from vdenoise.legacy.networks.stbn import ReleasedStbn
from vdenoise.models.base import Denoiser
from vdenoise.models.ivdnet.paper import PaperIvdNet

_COMPACT: dict[str, Callable[[Any], Denoiser]] = {
    "stbn": ReleasedStbn,
    "fastdvdnet": ReleasedFastDvdNet,
    "cascade": ReleasedCascade,
    "ivdnet": ReleasedIvdNet,
    "ncfl": ReleasedNcfl,
}
_PAPER: dict[str, Callable[[Any], Denoiser]] = {
    "cascade": ReleasedPaperCascade,
    "ivdnet": lambda config: PaperIvdNet(config, lstm=RepeatedLstm),
}


def earlier_network(model: str, config: Any) -> Denoiser | None:
    """The untrained network of `config`, or None if that is one of today's."""
    if model == "swift" or config.generation != 1:
        return None
    network = (_COMPACT if config.compact else _PAPER).get(model)
    return network(config) if network else None
