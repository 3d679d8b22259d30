"""The conditional coupling layers. One branch holds what the five frames share, the other their noise."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn

from vdenoise.models.ivdnet.config import IvdConfig
from vdenoise.nn.layers import channels_last, conv, init_near_zero, planar

NEIGHBOURS = 4
NoiseStep = Callable[[IvdConfig, int, int], nn.Module]
"""Makes what transforms the noise branch, from the channels of a frame and of the condition."""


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


def lstm_step(gates: Tensor, cell: Tensor | None) -> tuple[Tensor, Tensor]:
    """The next state and cell, from the logits of the four gates. They are split quickest in the planar layout."""
    enter, forget, leave, candidate = torch.sigmoid(gates).chunk(4, dim=1)
    entered = enter * (2 * candidate - 1)
    cell = entered if cell is None else forget * cell + entered
    return leave * torch.tanh(cell), cell


def transformed(branch: Tensor, out: Tensor, *, inverse: bool) -> Tensor:
    """`branch` scaled and shifted by the two halves of a network's output, or that undone."""
    log_scale, shift = planar(out).chunk(2, dim=1)
    # Unbounded log-scales make training diverge.
    log_scale = 0.5 * torch.tanh(log_scale)
    return (branch - shift) * torch.exp(-log_scale) if inverse else torch.addcmul(shift, branch, log_scale.exp())


class ConvLstm(nn.Module):
    """Equations 3 and 6, one neighbour at a time.

    Each step reads the common branch and the result for the neighbour before. Both ways know that, so it inverts.
    """

    def __init__(self, config: IvdConfig, channels: int, condition: int) -> None:
        super().__init__()
        width = config.growth // 2
        self.remembers = config.has("recurrence")
        self.input, self.before = conv(channels + condition, 4 * width), conv(channels, 4 * width, bias=False)
        self.recur = conv(width, 4 * width, bias=False)
        self.last = init_near_zero(conv(width, 2 * channels), 0.05)

    def forward(self, noise: Tensor, given: Tensor, *, inverse: bool) -> Tensor:
        shared = self.input(given)
        results = []
        gates, cell = shared, None
        for index, branch in enumerate(noise.chunk(NEIGHBOURS, dim=1), start=1):
            state, cell = lstm_step(planar(gates), cell if self.remembers else None)
            results.append(transformed(branch, self.last(state), inverse=inverse))
            if index < NEIGHBOURS:
                gates = shared + self.before(channels_last(branch if inverse else results[-1]))
                gates = gates + self.recur(state) if self.remembers else gates
        return torch.cat(results, dim=1)


class DenseStep(nn.Module):
    """Table III's stand-in for the ConvLSTM: a dense block of about its size."""

    def __init__(self, config: IvdConfig, channels: int, condition: int) -> None:
        super().__init__()
        self.dense = DenseBlock(channels + condition, 2 * NEIGHBOURS * channels, config.growth // 4, config.kernels)

    def forward(self, noise: Tensor, given: Tensor, *, inverse: bool) -> Tensor:
        return transformed(noise, self.dense(given), inverse=inverse)


class Coupling(nn.Module):
    """Equations 1 to 8. `lstm` transforms the noise branch, given the common one and the condition."""

    def __init__(self, config: IvdConfig, channels: int, condition: int, lstm: nn.Module) -> None:
        super().__init__()
        self.dense = DenseBlock(NEIGHBOURS * channels + condition, 2 * channels, config.growth, config.kernels)
        self.lstm = lstm

    def forward(self, common: Tensor, noise: Tensor, condition: Tensor) -> tuple[Tensor, Tensor]:
        common = transformed(common, self.dense(channels_last(noise, condition)), inverse=False)
        return common, self.lstm(noise, channels_last(common, condition), inverse=False)

    def inverse(self, common: Tensor, noise: Tensor, condition: Tensor) -> tuple[Tensor, Tensor]:
        noise = self.lstm(noise, channels_last(common, condition), inverse=True)
        return transformed(common, self.dense(channels_last(noise, condition)), inverse=True), noise


class CouplingStack(nn.Module):
    def __init__(self, config: IvdConfig, *, channels: int, condition: int, lstm: NoiseStep) -> None:
        super().__init__()
        self.layers = nn.ModuleList(
            Coupling(config, channels, condition, lstm(config, channels, condition)) for _ in range(config.couplings)
        )

    def forward(
        self, common: Tensor, noise: Tensor, condition: Tensor, *, inverse: bool = False
    ) -> tuple[Tensor, Tensor]:
        for layer in reversed(self.layers) if inverse else self.layers:
            assert isinstance(layer, Coupling)
            common, noise = (layer.inverse if inverse else layer)(common, noise, condition)
        return common, noise
