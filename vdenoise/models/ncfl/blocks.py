"""NCFL's feature attention, compression module and restorers."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from vdenoise.models.ncfl.config import NcflConfig
from vdenoise.nn.layers import Residual, UNet, conv, init_near_zero, residuals
from vdenoise.tensors.filters import blur


class FeatureAttention(nn.Module):
    """An auto-encoder that scales the aligned features at each place and channel, given the current frame."""

    def __init__(self, inputs: int, features: int, widths: tuple[int, ...], deep_blocks: int) -> None:
        super().__init__()
        self.head = conv(inputs + features, widths[0])
        self.tail = init_near_zero(conv(widths[0], features))
        self.body = UNet(widths, Residual)
        self.body.encoder[-1] = residuals(widths[-1], 1 + deep_blocks)

    def forward(self, frame: Tensor, features: Tensor) -> Tensor:
        return features * torch.sigmoid(self.tail(self.body(self.head(torch.cat([frame, features], dim=1)))) + 1)


def _laplace_cdf(x: Tensor) -> Tensor:
    return 0.5 - 0.5 * x.sign() * torch.expm1(-x.abs())


class Quantiser(nn.Module):
    """Rounds a code around its predicted mean, with a step that is learned for each place and channel."""

    def __init__(self, config: NcflConfig) -> None:
        super().__init__()
        self.config = config

    def forward(self, code: Tensor, prior: Tensor, *, shapes_code: bool = True) -> tuple[Tensor, Tensor]:
        """The quantised code, and its cross-entropy in bits, whose gradient reaches the code if it `shapes_code`."""
        mean, scale, step = prior.chunk(3, dim=1)
        scale, step = functional.softplus(scale) + 1e-2, functional.softplus(step - 2) + 1e-2
        if not self.config.has("adaptive-step"):
            step = torch.ones_like(step)
        if not self.config.has("quantisation"):
            return code, code.new_zeros(())
        levels = (code - mean) / step
        # Rounding has no gradient, so it passes straight through, and the rate is taken under uniform noise.
        rounded = levels + (levels.round() - levels).detach()
        coded = levels if shapes_code else (code.detach() - mean) / step
        distance = (coded + torch.rand_like(coded) - 0.5 if self.training else coded.round()).abs()
        mass = _laplace_cdf((0.5 - distance) * step / scale) - _laplace_cdf((-0.5 - distance) * step / scale)
        return rounded * step + mean, -torch.log2(mass + 1e-9).sum()


class Compression(nn.Module):
    """Encodes features, quantises them, and decodes them."""

    def __init__(self, config: NcflConfig) -> None:
        super().__init__()
        features = config.features
        width = config.code_width
        self.quantiser = Quantiser(config)
        act = partial(nn.LeakyReLU, 0.1)
        self.encoder = nn.Sequential(conv(features, width, stride=2), act(), conv(width, width, stride=2))
        self.decoder = nn.Sequential(
            nn.ConvTranspose2d(width, width, 4, 2, 1), act(), nn.ConvTranspose2d(width, features, 4, 2, 1)
        )
        self.prior = nn.Sequential(
            conv(features, width, stride=2),
            act(),
            conv(width, width, stride=2),
            act(),
            init_near_zero(conv(width, 3 * width)),
        )

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The refined features, and the cross-entropy of the code in bits for each position of the frame."""
        code, bits = self.quantiser(self.encoder(features).float(), self.prior(features).float())
        return self.decoder(code), bits / features[:, 0].numel()


class ChannelAttention(nn.Module):
    """The CAB. `local` averages over a neighbourhood instead of the frame, so that crops, tiles and frames agree."""

    def __init__(self, width: int, *, local: bool) -> None:
        super().__init__()
        self.local = local
        self.body = nn.Sequential(conv(width, width), nn.ReLU(inplace=True), conv(width, width))
        narrow = max(4, width // 16)
        self.gate = nn.Sequential(conv(width, narrow, 1), nn.ReLU(), conv(narrow, width, 1), nn.Sigmoid())

    def forward(self, x: Tensor) -> Tensor:
        y = self.body(x)
        # The first layer of the gate is linear, so pooling after it is the same and cheaper.
        narrow = self.gate[0](y).float().contiguous()
        pooled = blur(narrow) if self.local else narrow.mean(dim=(2, 3), keepdim=True)
        return torch.addcmul(x, y, self.gate[1:](pooled.contiguous(memory_format=torch.channels_last)))


def restorer(inputs: int, widths: tuple[int, ...], count: int, *, local: bool) -> nn.Sequential:
    """One U-Net of channel-attention blocks, or two in a row: the W-Net."""
    block = partial(ChannelAttention, local=local)
    return nn.Sequential(
        conv(inputs, widths[0]), *(UNet(widths, block, skip_size=1 if local else 3) for _ in range(count))
    )
