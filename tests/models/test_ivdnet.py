import pytest
import torch

from tests.support.models import random_clip
from vdenoise.errors import VdenoiseError
from vdenoise.models.base import TrainBatch
from vdenoise.models.fusion.agreement import CONTEXT
from vdenoise.models.table import build
from vdenoise.training.perceptual import Perceptual
from vdenoise.weights.store import find_weights


@pytest.mark.parametrize("options", [{}, {"without": ["lstm"]}, {"generation": 1}])
@torch.no_grad()
def test_the_papers_coupling_stack_inverts(options):
    stack = build("ivdnet", "paper", options).couplings
    common, noise, condition = (torch.randn(1, count, 16, 16) for count in (12, 48, 1))
    latent = stack(common, noise, condition)
    assert (latent[0] - common).abs().max() > 0.01
    for restored, original in zip(stack(*latent, condition, inverse=True), (common, noise), strict=True):
        assert (restored - original).abs().max() < 1e-4


@torch.no_grad()
def test_the_bundled_couplings_invert():
    common, *noise = torch.randn(5, 1, 6, 16, 16)
    given = torch.zeros(1, CONTEXT, 8, 8), [True] * 4
    for coupling in find_weights("ivdnet", None).load().couplings:
        *latent, _ = coupling(common, noise, *given)
        back, noise_back = coupling.inverse(*latent, *given)
        assert (latent[0] - common).abs().max() > 0.001
        assert torch.allclose(torch.cat([back, *noise_back]), torch.cat([common, *noise]), atol=1e-4)


def test_each_step_of_the_papers_lstm_reads_the_neighbours_before_it():
    lstm, noise = build("ivdnet", "paper").couplings.layers[0].lstm, torch.randn(1, 48, 8, 8, requires_grad=True)
    third = lstm(noise, torch.randn(1, 13, 8, 8), inverse=False)[:, 24:36]
    assert [bool(part.any()) for part in torch.autograd.grad(third.sum(), noise)[0].chunk(4, 1)] == [1, 1, 1, 0]


def test_the_noise_latent_is_sampled_in_training_and_zero_otherwise():
    model = build("ivdnet")
    clip = random_clip(model, 3, 16)
    for training in (True, False):
        first, second = (model.train(training)(clip, range(1)).frames[0] for _ in range(2))
        assert torch.equal(first, second) != training


def test_the_perceptual_term_comes_from_a_vgg_file(tmp_path):
    shapes = {0: (64, 3), 2: (64, 64), 5: (128, 64), 7: (128, 128), 10: (256, 128), 12: (256, 256), 14: (256, 256)}
    tensors = {f"features.{k}.weight": torch.randn(*shape, 3, 3) * 0.05 for k, shape in shapes.items()}
    torch.save(tensors, tmp_path / "partial.pth")
    with pytest.raises(VdenoiseError, match=r"lacks features\.0\.bias"):
        Perceptual(tmp_path / "partial.pth")
    torch.save(
        tensors | {f"features.{k}.bias": torch.zeros(shape[0]) for k, shape in shapes.items()}, tmp_path / "vgg.pth"
    )
    model = build("ivdnet", "paper", {"couplings": 1}).eval()
    clip = random_clip(model, 1, 16)
    plain, full = (
        model.loss(TrainBatch(clip, clip.map(torch.zeros_like), range(1), 1, "paper", p)).value
        for p in (None, Perceptual(tmp_path / "vgg.pth"))
    )
    assert full > plain + 0.01
