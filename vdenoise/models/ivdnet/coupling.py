"""The conditional coupling layers. One branch holds what the five frames share, the other their noise."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from vdenoise.nn.layers import channels_last, conv, init_near_zero, planar

NEIGHBOURS = 4


class DenseBlock(nn.Module):
    """Five convolutions, each of which sees the input and all the ones before it."""

    def __init__(self, inputs: int, outputs: int, growth: int, kernels: tuple[int, ...]) -> None:
        super().__init__()
        self.layers = nn.ModuleList(
            conv(inputs + index * growth, growth, size) for index, size in enumerate(kernels[:-1])
        )
        self.last = init_near_zero(conv(inputs + len(self.layers) * growth, outputs, kernels[-1]), 0.05)

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.layers:
            x = torch.cat([x, layer(x, leak=0.2)], dim=1)
        out: Tensor = self.last(x)
        return out


class ConvLstm(nn.Module):
    """Takes one step for each of the four neighbours, all on the same input, and joins the four states."""

    def __init__(self, inputs: int, outputs: int, width: int, kernel: int) -> None:
        super().__init__()
        self.input, self.recur = conv(inputs, 4 * width), conv(width, 4 * width, kernel, bias=False)
        self.last = init_near_zero(conv(NEIGHBOURS * width, outputs, kernel), 0.05)

    def forward(self, x: Tensor) -> Tensor:
        # Gates are split along the channels, which is only quick in the planar layout.
        given = self.input(x).contiguous()
        states: list[Tensor] = []
        cell: Tensor | float = 0.0
        for _ in range(NEIGHBOURS):
            gates = torch.sigmoid(given + self.recur(states[-1]).contiguous() if states else given)
            enter, forget, leave, candidate = gates.chunk(4, dim=1)
            cell = forget * cell + enter * (2 * candidate - 1)
            states.append(leave * torch.tanh(cell))
        out: Tensor = self.last(torch.cat(states, dim=1))
        return out


def _affine(out: Tensor) -> tuple[Tensor, Tensor]:
    # Unbounded log-scales make training diverge.
    log_scale, shift = planar(out).chunk(2, dim=1)
    return 0.5 * torch.tanh(log_scale), shift


class Coupling(nn.Module):
    """Equations 1 to 8. Each branch's scale and shift are two halves of one network's output."""

    def __init__(self, channels: int, condition: int, growth: int, kernels: tuple[int, ...]) -> None:
        super().__init__()
        self.dense = DenseBlock(NEIGHBOURS * channels + condition, 2 * channels, growth, kernels)
        self.lstm = ConvLstm(channels + condition, 2 * NEIGHBOURS * channels, growth // 2, kernels[-1])

    def forward(self, common: Tensor, noise: Tensor, condition: Tensor) -> tuple[Tensor, Tensor]:
        log_scale, shift = _affine(self.dense(channels_last(noise, condition)))
        common = torch.addcmul(shift, common, log_scale.exp())
        log_scale, shift = _affine(self.lstm(channels_last(common, condition)))
        return common, torch.addcmul(shift, noise, log_scale.exp())

    def inverse(self, common: Tensor, noise: Tensor, condition: Tensor) -> tuple[Tensor, Tensor]:
        log_scale, shift = _affine(self.lstm(channels_last(common, condition)))
        noise = (noise - shift) * torch.exp(-log_scale)
        log_scale, shift = _affine(self.dense(channels_last(noise, condition)))
        return (common - shift) * torch.exp(-log_scale), noise


class CouplingStack(nn.Module):
    def __init__(self, count: int, *, channels: int, condition: int, growth: int, kernels: tuple[int, ...]) -> None:
        super().__init__()
        self.layers = nn.ModuleList(Coupling(channels, condition, growth, kernels) for _ in range(count))

    def forward(
        self, common: Tensor, noise: Tensor, condition: Tensor, *, inverse: bool = False
    ) -> tuple[Tensor, Tensor]:
        for layer in reversed(self.layers) if inverse else self.layers:
            assert isinstance(layer, Coupling)
            common, noise = (layer.inverse if inverse else layer)(common, noise, condition)
        return common, noise
