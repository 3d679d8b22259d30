"""flow(a, b) lies on a and points into b: in each flow network, and wherever a model aligns a frame by it."""

from dataclasses import replace

import pytest
import torch
from torch import nn

from tests.support.models import NARROW, replace_flow_network, still_clip
from vdenoise.media.spaces import CHANNELS
from vdenoise.models.flow.pwcnet import PwcNet, cost_volume
from vdenoise.models.flow.raft import Raft
from vdenoise.models.flow.spynet import SpyNet
from vdenoise.models.table import MODELS, build
from vdenoise.tensors.filters import blur
from vdenoise.weights.store import find_weights


def moved(image, x, y):
    return image.roll((y, x), (-2, -1))


def constant(x, y, like):
    return torch.tensor([x, y], dtype=torch.float32).view(1, 2, 1, 1).expand(len(like), -1, *like.shape[2:])


def peak(costs):
    """The channel that is highest in the middle of the picture."""
    return int(costs[0, :, 5:-5, 5:-5].mean(dim=(1, 2)).argmax())


@torch.no_grad()
def test_spynet_aligns_the_second_image_by_the_coarser_flow():
    network, first, seen = SpyNet(), torch.rand(1, 3, 64, 64), []
    for parameter in network.parameters():
        parameter.zero_()
    network.basic_module[0].basic_module[-1].bias.copy_(torch.tensor([5, -3]) / 32)
    network.basic_module[-1].register_forward_pre_hook(lambda _, inputs: seen.extend(inputs))
    assert torch.allclose(network(first, moved(first, 5, -3)), constant(5, -3, first))
    assert (seen[0][:, :3] - seen[0][:, 3:6])[..., 8:-8, 8:-8].abs().max() < 1e-3


@torch.no_grad()
def test_pwcnet_finds_a_shift_in_its_costs_and_warps_it_away():
    features = torch.randn(1, 32, 24, 24)
    assert peak(cost_volume(features, moved(features, 3, -2), 4)) == 9 * (4 - 2) + (4 + 3)
    decoder, seen = PwcNet(False).netTwo, []
    decoder.netUpflow.weight.zero_()
    decoder.netUpflow.bias.copy_(torch.tensor([3, -2]) / decoder.to_pixels)
    decoder.netOne.register_forward_pre_hook(lambda _, inputs: seen.extend(inputs))
    coarser = torch.zeros(1, 2, 12, 12), torch.zeros(1, decoder.netUpfeat.in_channels, 12, 12)
    decoder(features, moved(features, 3, -2), coarser)
    assert peak(seen[0][:, :81]) == 40


@pytest.mark.parametrize(("start", "left"), [((0, 0), (2, -1)), ((16, -8), (0, 0))])
@torch.no_grad()
def test_raft_looks_up_the_shift_that_is_left(start, left):
    network, first, seen = Raft(), torch.rand(1, 3, 128, 128), []
    network.fnet.register_forward_hook(lambda _, images, __: torch.pixel_unshuffle(images[0] - 0.5, 8))
    network.update_block.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[2]))
    network.refine(network.begin(first, moved(first, 16, -8), constant(*start, first)))
    assert peak(seen[0][:, :49]) == 7 * (3 + left[0]) + (3 + left[1])


class TrueFlow(nn.Module):
    """Stands in for a trained flow network, on pictures that differ by a shift."""

    def forward(self, first, second):
        def flow(a, b):
            x = min(range(-24, 25), key=lambda x: float((moved(a, x, 0) - b).abs().mean()))
            return constant(x, 0, a[None])

        return torch.cat(list(map(flow, first.detach(), second.detach())))


@pytest.mark.parametrize(
    ("name", "form"),
    [(name, "bundled") for name in MODELS] + [(name, "paper") for name in ("stbn", "cascade", "ivdnet", "ncfl")],
)
def test_a_place_draws_on_where_it_was_in_the_frame_before(name, form):
    torch.manual_seed(0)
    model = find_weights(name, None).load() if form == "bundled" else build(name, "paper", NARROW[name]).eval()
    replace_flow_network(model, TrueFlow())
    picture = 3 * blur(torch.rand(1, CHANNELS[model.spec.space], 32, 48)) - 1
    frames = torch.stack([moved(picture, 6 * t, 0) + 0.02 * torch.randn_like(picture) for t in range(2)])
    clip = still_clip(frames, sigma=0.02).map(lambda x: x.clone().requires_grad_())
    clip = replace(clip, to_previous=[constant(-6, 0, picture)], to_next=[constant(6, 0, picture)])
    (gradient,) = torch.autograd.grad(model(clip, range(2)).frames[1][..., 24].sum(), clip.frames[0])
    columns = gradient.double().square().sum(dim=(0, 1, 2))
    assert float(columns @ torch.arange(48.0).double() / columns.sum()) == pytest.approx(18, abs=2.5)
