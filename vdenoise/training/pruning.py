"""Narrow a trained swift to the channels that matter most, as the start of a smaller one."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from vdenoise.models.base import TrainBatch
from vdenoise.models.swift.network import Swift


class _Layer(NamedTuple):
    """A convolution, with the names of the groups of channels that it reads and writes. None is a fixed group."""

    name: str
    reads: str | None
    writes: str | None
    copies: int = 1
    """An upward convolution writes its group once for each corner of a cell."""


def _layers(model: Swift) -> Iterator[_Layer]:
    yield from (_Layer(f"merge.{name}", None, "merge") for name in ("head", "noise"))
    yield from (_Layer("merge.body.1", "merge", "merge inside"), _Layer("merge.body.3", "merge inside", None))
    for name, level in (("head", 0), ("noise.0", 0), ("noise.1", 1), ("coarse", 2)):
        yield _Layer(f"body.{name}", None, f"level {level}")
    for level in range(len(model.body.down)):
        yield _Layer(f"body.down.{level}", f"level {level}", f"level {level + 1}")
        yield _Layer(f"body.up.{level}.expand", f"level {level + 1}", f"level {level}", copies=4)
    for name, _ in model.body.named_modules(prefix="body"):
        if name.endswith(".first"):
            block = name.removesuffix(".first")
            sums = f"level {name.split('.')[2]}"
            yield from (_Layer(name, sums, block), _Layer(f"{block}.second", block, sums))
    yield _Layer("body.tail", "level 0", None)


def is_narrowing(wide: Swift, narrow: Swift) -> bool:
    """Whether `narrow` is `wide` with fewer channels, and nothing else changed."""
    own, given = narrow.state_dict(), wide.state_dict()
    if wide.drafter or own.keys() != given.keys() or all(own[name].shape == given[name].shape for name in own):
        return False
    fits = all(need <= have for name in own for need, have in zip(own[name].shape, given[name].shape, strict=True))
    return fits and all(
        getattr(wide.config, key) == getattr(narrow.config, key) for key in ("hidden", "future", "bands")
    )


def _importances(model: Swift, batches: Iterable[TrainBatch]) -> dict[str, Tensor]:
    """For each channel, the squared change of the loss that scaling it would make (Molchanov et al., 2019)."""
    importances = {
        layer.reads: torch.zeros(model.get_parameter(f"{layer.name}.weight").shape[1])
        for layer in _layers(model)
        if layer.reads
    }
    for batch in batches:
        model.zero_grad()
        model.loss(batch).value.backward()
        effects: dict[str, Tensor] = defaultdict(lambda: torch.zeros(()))
        for layer in _layers(model):
            weight = model.get_parameter(f"{layer.name}.weight")
            if layer.reads and weight.grad is not None:
                effects[layer.reads] = effects[layer.reads] + (weight.detach() * weight.grad).sum(dim=(0, 2, 3))
        for group, effect in effects.items():
            importances[group] = importances[group] + effect.square()
    return importances


def prune(wide: Swift, narrow: Swift, batches: Iterable[TrainBatch]) -> None:
    """Give `narrow` the weights of the channels of `wide` that count most on `batches`."""
    importances = _importances(wide, batches)

    def kept(group: str | None, count: int, copies: int = 1) -> Tensor:
        if group is None:
            return torch.arange(count)
        channels = importances[group].topk(count // copies).indices.sort().values
        return torch.cat([channels + copy * len(importances[group]) for copy in range(copies)])

    with torch.no_grad():
        for layer in _layers(wide):
            weight, bias = (narrow.get_parameter(f"{layer.name}.{part}") for part in ("weight", "bias"))
            outputs, inputs = kept(layer.writes, len(weight), layer.copies), kept(layer.reads, weight.shape[1])
            weight.copy_(wide.get_parameter(f"{layer.name}.weight")[outputs][:, inputs])
            bias.copy_(wide.get_parameter(f"{layer.name}.bias")[outputs])
