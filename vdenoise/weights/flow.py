"""Pretrained flow networks, from the files in which their authors and others give them out."""

from __future__ import annotations

import re
from pathlib import Path

from torch import nn

from vdenoise.errors import VdenoiseError
from vdenoise.models.flow.pwcnet import PwcNet
from vdenoise.models.flow.spynet import SpyNet
from vdenoise.weights.checkpoint import read_any


def _own_name(network: nn.Module, name: str) -> str:
    if isinstance(network, PwcNet):
        return name.replace("module", "net")
    if isinstance(network, SpyNet):
        # MMagic numbers a level's convolutions; BasicSR, like us, counts the ReLUs between them too.
        return re.sub(r"(\d)\.conv\.", lambda found: f"{2 * int(found[1])}.", name)
    return name


def load_flow_weights(network: nn.Module, path: Path) -> None:
    """Every tensor of `network` must be in the file. Others, such as constants for normalising, are passed over."""
    if not path.is_file():
        raise VdenoiseError(f"the recipe's flow_weights, {path}, is not a file.")
    given = {_own_name(network, name): tensor for name, tensor in read_any(path)[0].items()}
    for name, tensor in network.state_dict().items():
        if name not in given or given[name].shape != tensor.shape:
            kind = type(network).__name__
            raise VdenoiseError(f"{path} holds no weights of this {kind}: it lacks a {name} of the right shape.")
    network.load_state_dict(given, strict=False)
