"""Convolutions in 8-bit integers by torch, for where the native kernels cannot be used.

Activations are (1, C, H, W) bytes in the channels-last layout. Each channel has its own step, which is folded
into the weights on either side of it, so the kernels never see a scale.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import cv2
import numpy as np
import torch
from torch import Tensor, nn

from vdenoise.native.rounding import rounded

MIDDLE = 128


@cache
def _weight_limit() -> int | None:
    """The largest weight with which torch's kernels give exact sums here, or None if they do not work.

    It offers them only under private names. Without VNNI they add pairs of products in 16 bits, which leaves 7.
    """
    if not torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        return None
    layer, unit = nn.utils.skip_init(nn.Conv2d, 16, 16, 3, padding=1), Quantisation(torch.ones(16))
    for parameter in layer.parameters():
        nn.init.constant_(parameter, 1 / 512)
    for limit in (127, 63):
        x, total = (torch.full((1, 8, 8, 16), byte, dtype=torch.uint8).permute(0, 3, 1, 2) for byte in (255, 100))
        with suppress(AttributeError, RuntimeError, TypeError):
            convolve = Int8Conv(layer, unit, unit, limit=limit)
            results = [int(y[0, 0, 4, 4]) for y in (convolve(x), convolve.add_to(total, x))]
            if results == [start + round(9 * 16 * (255 - MIDDLE) / 512) for start in (MIDDLE, 100)]:
                return limit
    return None


def cpu_has_int8_kernels() -> bool:
    return _weight_limit() is not None


@dataclass(frozen=True)
class Quantisation:
    """The byte b of a channel stands for (b - zero) * its step."""

    steps: Tensor
    zero: int = MIDDLE

    @classmethod
    def signed(cls, activation_range: Tensor) -> Quantisation:
        return cls(activation_range / MIDDLE)

    @classmethod
    def rectified(cls, activation_range: Tensor) -> Quantisation:
        """For the output of a ReLU. Saturating at zero is then the ReLU."""
        return cls(activation_range / 255, 0)


class Int8Conv:
    """`layer`, or its output channels `rows`, from bytes in `source` to bytes in `target`; without that, to floats."""

    def __init__(
        self,
        layer: nn.Module,
        source: Quantisation,
        target: Quantisation | None,
        rows: slice = slice(None),
        *,
        limit: int | None = None,
    ) -> None:
        assert isinstance(layer, nn.Conv2d) and layer.bias is not None
        self.source, self.target = source, target
        self.per_step = 1 / target.steps if target else torch.ones(layer.out_channels)
        weight = layer.weight.detach()[rows] * source.steps[:, None, None]
        limit = limit or _weight_limit() or 127
        unit = weight.flatten(1).abs().amax(dim=1).clamp(min=1e-12) / limit
        # Rounded one by one, the taps of a kernel no longer cancel on a smooth picture, which then gains a bias.
        whole = torch.from_numpy(rounded((weight / unit[:, None, None, None]).numpy()))
        whole = whole.clamp(-limit, limit).to(torch.int8).contiguous()
        self.scales, self.bias = unit * self.per_step, layer.bias.detach()[rows] * self.per_step
        self.shape = (layer.stride, layer.padding, layer.dilation, 1)
        typical = [1, layer.in_channels, 128, 128]
        packed = torch.ops.onednn.qconv_prepack(whole, self.scales, 1.0, source.zero, *self.shape, typical)
        self.operands = (1.0, source.zero, packed, self.scales, torch.zeros(len(whole), dtype=torch.long))

    def __call__(self, x: Tensor, shift: Tensor | None = None) -> Tensor:
        """`shift` is one more bias."""
        bias = self.bias if shift is None else self.bias + shift.flatten() * self.per_step
        output = (1.0, self.target.zero, None) if self.target else (1.0, 0, torch.float32)
        out: Tensor = torch.ops.onednn.qconv_pointwise(x, *self.operands, bias, *self.shape, *output, "none", [], "")
        return out

    def add_to(self, total: Tensor, x: Tensor) -> Tensor:
        """Add the result to `total`, which is in the target's coding, in place."""
        assert self.target is not None
        coding = (1.0, self.target.zero)
        after: tuple[object, ...] = (*coding, None, *coding, "sum", 1.0, "none", [], "")
        out: Tensor = torch.ops.onednn.qconv2d_pointwise.binary(
            x, *self.operands, total, self.bias, *self.shape, *after
        )
        return out


def interleaved(planes: list[tuple[Tensor, float, float]]) -> Tensor:
    """The bytes of several (1, C, H, W) float tensors, each with its factor and offset, joined."""
    height, width = planes[0][0].shape[2:]
    rows, done = np.empty((sum(part.shape[1] for part, _, _ in planes), height * width), np.uint8), 0
    for part, factor, offset in planes:
        values = part.reshape(part.shape[1], -1).numpy()
        cv2.addWeighted(values, factor, values, 0, offset, rows[done : done + len(values)], cv2.CV_8U)
        done += len(values)
    return torch.from_numpy(cv2.transpose(rows)).view(1, height, width, -1).permute(0, 3, 1, 2)


def leaked(x: Tensor, slope: float) -> Tensor:
    """A leaky ReLU of signed bytes, in place. The kernels have none."""
    values = np.arange(256) - MIDDLE
    table = (np.maximum(values, np.round(values * slope)) + MIDDLE).astype(np.uint8)
    rows = x[0].permute(1, 2, 0).flatten(1).numpy()
    cv2.LUT(rows, table, rows)
    return x
