"""Run a flow network over pairs of a clip's frames, and teach it."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from vdenoise.media.spaces import Space
from vdenoise.models.base import Clip, Spec, TrainBatch
from vdenoise.nn.whitening import cell_means
from vdenoise.tensors.warp import warp

CORRECTOR_RATE = 0.2
"""The share of the learning rate for a compact flow network, which only corrects DIS flow."""
_TEACHING_WEIGHT = 0.05

Pair = tuple[int, int]
Flows = dict[Pair, Tensor]


def three_planes(frame: Tensor, space: Space) -> Tensor:
    """What a flow network sees: RGB, YUV, or a mosaic's red, mean green and blue."""
    if space == "bayer":
        return torch.stack([frame[:, 0], (frame[:, 1] + frame[:, 2]) / 2, frame[:, 3]], dim=1)
    return cell_means(frame, space)


def estimate(network: Callable[[Tensor, Tensor], Tensor], clip: Clip, pairs: list[Pair], spec: Spec) -> Flows:
    """flow(a, b) for each pair. Where the model declares DIS flow, the network only corrects that."""
    planes = {t: three_planes(clip.frames[t], spec.space) for pair in pairs for t in pair}
    # Batching pairs is quicker in training; one at a time keeps the memory of inference low.
    groups = [pairs] if torch.is_grad_enabled() and pairs else [[pair] for pair in pairs]
    flows: Flows = {}
    for group in groups:
        first, second = (torch.cat([planes[pair[side]] for pair in group]) for side in (0, 1))
        if spec.flow:
            start = torch.cat([clip.flow(*pair) for pair in group])
            flow = start + network(first, warp(second, start))
        else:
            flow = network(first, second)
        flows.update(zip(group, flow.float().chunk(len(group)), strict=True))
    return flows


def flow_error(flows: Flows, batch: TrainBatch) -> Tensor | float:
    """The distance from the clean clip's flow while flow is being taught, else zero."""
    if not (batch.teach_flow and flows):
        return 0.0
    errors = [(flow - batch.clean.flow(*pair)).abs().mean() for pair, flow in flows.items()]
    return _TEACHING_WEIGHT * torch.stack(errors).mean()
