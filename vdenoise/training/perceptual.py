"""The VGG-16 feature distance of IVDNet's loss."""

from __future__ import annotations

from pathlib import Path

import torch
from torch import Tensor, nn

from vdenoise.errors import VdenoiseError
from vdenoise.nn.layers import conv, imagenet_normalised
from vdenoise.weights.checkpoint import read_any
from vdenoise.weights.manifest import perceptual_networks
from vdenoise.weights.store import fetch

_TAPPED_LAYERS = (3, 8, 15)  # relu1_2, relu2_2 and relu3_3


class Perceptual(nn.Module):
    """Reads the first three stages of a VGG-16 state dict in torchvision's layout."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        inputs = 3
        for width, count in ((64, 2), (128, 2), (256, 3)):
            for _ in range(count):
                layers += [conv(inputs, width), nn.ReLU()]
                inputs = width
            layers.append(nn.MaxPool2d(2))
        self.features = nn.Sequential(*layers[:-1])
        if not path.is_file():
            raise VdenoiseError(f"the VGG-16 weights {path} do not exist.")
        if missing := self.load_state_dict(read_any(path)[0], strict=False).missing_keys:
            raise VdenoiseError(f"{path} is not a VGG-16 state dict: it lacks {missing[0]}.")
        self.requires_grad_(False)

    @classmethod
    def named(cls, name: str) -> Perceptual:
        """From a file, or from weights in the manifest, which are downloaded if need be."""
        listed = perceptual_networks().get(name)
        return cls(fetch(listed) if listed else Path(name))

    def forward(self, result: Tensor, target: Tensor) -> Tensor:
        """The root-mean-square distance between the features of two RGB batches, summed over the stages."""
        x = imagenet_normalised(torch.cat([result, target]))
        total = result.new_zeros(())
        for index, layer in enumerate(self.features):
            x = layer(x)
            if index in _TAPPED_LAYERS:
                total = total + ((x[: len(result)] - x[len(result) :]).float().square().mean() + 1e-12).sqrt()
        return total
