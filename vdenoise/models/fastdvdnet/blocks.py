"""FastDVDnet's denoising block, with its authors' tensor names."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_eval

from vdenoise.models.parts import MethodConfig
from vdenoise.nn.layers import conv


@dataclass(frozen=True)
class FastDvdConfig(MethodConfig):
    PARTS = ("first-stage",)

    compact: bool = False
    per_frame: int = 30
    """Channels for each of the three frames in the first, grouped, convolution; or of a compact gate."""
    widths: tuple[int, ...] = (32, 64, 128)
    bias: bool = False


class ConvBlock(nn.Module):
    def __init__(self, *layers: nn.Module) -> None:
        super().__init__()
        self.convblock = nn.Sequential(*layers)

    def forward(self, x: Tensor) -> Tensor:
        out: Tensor = self.convblock(x)
        return out

    def fold(self) -> None:
        """Merge each batch norm into the convolution before it."""
        for index, norm in enumerate(list(self.convblock)):
            if isinstance(norm, nn.BatchNorm2d) and isinstance(before := self.convblock[index - 1], nn.Conv2d):
                self.convblock[index - 1] = fuse_conv_bn_eval(before, norm)
                self.convblock[index] = nn.Identity()


class DenBlock(nn.Module):
    """A U-Net over three frames of `inputs` channels each."""

    def __init__(self, config: FastDvdConfig, inputs: int, outputs: int) -> None:
        super().__init__()

        def unit(inputs: int, outputs: int, stride: int = 1, groups: int = 1) -> list[nn.Module]:
            layer = conv(inputs, outputs, stride=stride, groups=groups, bias=config.bias)
            return [layer, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)]

        def pair(width: int) -> ConvBlock:
            return ConvBlock(*unit(width, width), *unit(width, width))

        full, half, quarter = config.widths
        self.inc = ConvBlock(*unit(3 * inputs, 3 * config.per_frame, groups=3), *unit(3 * config.per_frame, full))
        self.downc0 = ConvBlock(*unit(full, half, stride=2), pair(half))
        self.downc1 = ConvBlock(*unit(half, quarter, stride=2), pair(quarter))
        self.upc2 = ConvBlock(pair(quarter), conv(quarter, 4 * half, bias=config.bias), nn.PixelShuffle(2))
        self.upc1 = ConvBlock(pair(half), conv(half, 4 * full, bias=config.bias), nn.PixelShuffle(2))
        self.outc = ConvBlock(*unit(full, full), conv(full, outputs, bias=config.bias))

    def forward(self, x: Tensor) -> Tensor:
        full = self.inc(x)
        half = self.downc0(full)
        out: Tensor = self.outc(full + self.upc1(half + self.upc2(self.downc1(half))))
        return out.float()
