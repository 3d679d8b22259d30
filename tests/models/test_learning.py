"""Each paper's own loss teaches its network to denoise."""

import math

import pytest
import torch
from torch import nn
from torch.nn import functional

from tests.support.models import NARROW, replace_flow_network, still_clip
from vdenoise.media.spaces import CHANNELS
from vdenoise.models.base import TrainBatch
from vdenoise.models.table import MODELS, build

PAPER_CONFIGS = [(name, config) for name, model in MODELS.items() for config in model.configs if "paper" in config]
SCHEDULE = (50, 4e-3)
FASTDVDNET_SCHEDULE = (200, 1e-2)
"""Steps and rate. The others start near the identity, and this one far from it."""


class NoMotion(nn.Module):
    """Stands in for a pretrained flow network, on a still clip."""

    def __init__(self):
        super().__init__()
        self.drift = nn.Parameter(torch.full((1, 2, 1, 1), 1e-3))

    def forward(self, first, second):
        return self.drift.expand(len(first), -1, *first.shape[2:])


def psnr(model, batch):
    with torch.no_grad():
        error = torch.cat(model(batch.clip, batch.span).frames) - torch.cat(batch.targets)
    return -10 * math.log10(error.square().mean())


@pytest.mark.parametrize(("name", "config"), PAPER_CONFIGS)
def test_the_loss_falls_and_the_psnr_rises(name, config):
    torch.manual_seed(0)
    model = build(name, config, NARROW[name])
    replace_flow_network(model, NoMotion())
    colours = 0.3 + 0.4 * torch.rand(1, CHANNELS[model.spec.space], 2, 2)
    clean = functional.interpolate(colours, 16, mode="bilinear").expand(2, -1, -1, -1, -1)

    def fresh_batch():
        # In the second half, where NCFL's loss is the error alone.
        noisy = still_clip(clean + 0.1 * torch.randn(clean.shape), sigma=0.075)
        return TrainBatch(noisy, still_clip(clean), range(2), 0.9, "paper")

    steps, rate = FASTDVDNET_SCHEDULE if name == "fastdvdnet" else SCHEDULE
    test, optimizer = fresh_batch(), torch.optim.Adam(model.parameters(), rate)
    first_loss, first_psnr = model.loss(test).value.item(), psnr(model, test)
    for _ in range(steps):
        optimizer.zero_grad()
        model.loss(fresh_batch()).value.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1)
        optimizer.step()
    assert model.loss(test).value.item() < first_loss
    assert psnr(model, test) > max(first_psnr, 20) + 0.5
