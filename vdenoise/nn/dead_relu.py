"""Keep the ReLUs of residual blocks alive while training.

Muon gives every layer steps of the same size, also where the gradient is mostly noise, as at coarse levels.
The quickest way for a network to be rid of that noise is to switch the whole block off, and then it stays off.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor, nn

from vdenoise.nn.layers import Residual

_DEEPEST = 1.5
"""How many of its own standard deviations a unit may lie below zero at no cost."""
_SIDE_POSITIONS = 16


def dead_relu_penalty(block: Residual, x: Tensor) -> Tensor:
    """How far the block's units are from firing on a corner of `x`; zero if all of them fire now and then."""
    drive = block.first(x.detach()[..., :_SIDE_POSITIONS, :_SIDE_POSITIONS]).float()
    depth = -drive.mean(dim=(0, 2, 3)) / (drive.var(dim=(0, 2, 3), correction=0) + 1e-4).sqrt()
    return nn.functional.huber_loss(depth.clamp(min=_DEEPEST), depth.new_full(depth.shape, _DEEPEST))


@contextmanager
def latest_inputs(network: nn.Module) -> Iterator[dict[Residual, Tensor]]:
    """What each residual block of `network` was last called with."""
    seen: dict[Residual, Tensor] = {}
    blocks = [block for block in network.modules() if isinstance(block, Residual)]
    hooks = [block.register_forward_pre_hook(lambda block, inputs: seen.update({block: inputs[0]})) for block in blocks]
    try:
        yield seen
    finally:
        for hook in hooks:
            hook.remove()
