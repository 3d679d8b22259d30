"""FastDVDnet and STBN against what their authors' own code gives, on a CPU in float32, for generated weights."""

from zlib import crc32

import numpy as np
import pytest
import torch

import vdenoise
from vdenoise.models.table import build

PLACES = [(0, 9, 50), (2, 32, 32), (4, 55, 12)]
EXPECTED = {
    "fastdvdnet": [(0.24475, 0.51745, 0.59455), (0.45399, 0.38216, 0.49561), (0.21983, 0.36896, 0.54858)],
    "stbn": [(0.23445, 0.17096, 0.20093), (0.46498, 0.22351, 0.05680), (0.07151, 0.21436, -0.06795)],
}


def generated(name, tensor):
    if name.endswith("mask") or tensor.ndim == 0:
        return tensor
    values = np.random.default_rng(crc32(name.encode())).standard_normal(tuple(tensor.shape))
    if tensor.ndim == 4:
        values *= np.sqrt(0.5 / tensor[0].numel())
    else:
        values = 1 + 0.1 * values if name.endswith(("weight", "running_var")) else 0.05 * values
    return torch.from_numpy(values).float()


@pytest.mark.parametrize("name", EXPECTED)
def test_the_papers_network_gives_the_authors_values(name, tmp_path):
    tensors = {key: generated(key, tensor) for key, tensor in build(name, "paper").state_dict().items()}
    torch.save(tensors, path := tmp_path / "weights.pth")
    t, y, x, c = np.indices((5, 64, 64, 3))
    waves = 0.5 + 0.25 * np.sin((x + 2 * t) / 5 + c) * np.cos((y - t) / 7)
    noisy = (waves + np.random.default_rng(0).standard_normal(waves.shape) * 25 / 255).clip(0, 1).astype("f4")
    options = vdenoise.Options(weights=str(path), sigma=25, device="cpu", precision="float32")
    results = np.stack(list(vdenoise.denoise_frames(noisy, options)))
    assert np.array([results[place] for place in PLACES]) == pytest.approx(np.array(EXPECTED[name]), abs=1e-4)
