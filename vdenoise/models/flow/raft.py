"""RAFT-small (Teed and Deng, ECCV 2020), one refinement at a time, with its authors' tensor names."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from vdenoise.nn.layers import conv, init_near_zero
from vdenoise.tensors.warp import sample_grid

_STRIDE_PIXELS = 8


class _Bottleneck(nn.Module):
    def __init__(self, inputs: int, width: int, stride: int, norm: nn.Module) -> None:
        super().__init__()
        inner = max(width // 4, 4)
        self.norm, self.stride = norm, stride
        self.conv1, self.conv2, self.conv3 = (
            conv(inputs, inner, 1),
            conv(inner, inner, stride=stride),
            conv(inner, width, 1),
        )
        self.downsample = nn.Sequential(conv(inputs, width, 1), norm) if stride > 1 else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        y = x
        for layer in (self.conv1, self.conv2, self.conv3):
            y = functional.relu(self.norm(layer(y)))
        # Slicing stands in for the stride: oneDNN's backward pass of a narrow strided 1x1 corrupts memory.
        return functional.relu(self.downsample(x[..., :: self.stride, :: self.stride]) + y)


class _InstanceNorm(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return functional.instance_norm(x)


class _Encoder(nn.Module):
    def __init__(self, unit: int, outputs: int, depth: int, norm: nn.Module) -> None:
        super().__init__()

        def layer(inputs: int, width: int, stride: int) -> nn.Sequential:
            rest = (_Bottleneck(width, width, 1, norm) for _ in range(depth - 1))
            return nn.Sequential(_Bottleneck(inputs, width, stride, norm), *rest)

        self.conv1 = conv(3, unit, 7, stride=2)
        self.norm = norm
        self.layer1, self.layer2, self.layer3 = (
            layer(unit, unit, 1),
            layer(unit, 2 * unit, 2),
            layer(2 * unit, 3 * unit, 2),
        )
        self.conv2 = conv(3 * unit, outputs, 1)

    def forward(self, x: Tensor) -> Tensor:
        x = functional.relu(self.norm(self.conv1(2 * x - 1)))
        out: Tensor = self.conv2(self.layer3(self.layer2(self.layer1(x))))
        return out


class _Update(nn.Module):
    def __init__(self, unit: int, samples: int) -> None:
        super().__init__()
        hidden, motion = 3 * unit, 5 * unit // 2
        layers = {
            "convc1": conv(samples, 3 * unit, 1),
            "convf1": conv(2, 2 * unit, 7),
            "convf2": conv(2 * unit, unit),
            "conv": conv(4 * unit, motion),
        }
        self.encoder = nn.ModuleDict(layers)
        self.gru = nn.ModuleDict({f"conv{gate}": conv(hidden + 2 * unit + motion + 2, hidden) for gate in "zrq"})
        self.flow_head = nn.ModuleDict(
            {"conv1": conv(hidden, 4 * unit), "conv2": init_near_zero(conv(4 * unit, 2), 0.02)}
        )

    def forward(self, hidden: Tensor, context: Tensor, costs: Tensor, flow: Tensor) -> tuple[Tensor, Tensor]:
        relu, encoder, gru = functional.relu, self.encoder, self.gru
        seen = [relu(encoder["convc1"](costs)), relu(encoder["convf2"](relu(encoder["convf1"](flow))))]
        x = torch.cat([context, relu(encoder["conv"](torch.cat(seen, dim=1))), flow], dim=1)
        both = torch.cat([hidden, x], dim=1)
        update, reset = torch.sigmoid(gru["convz"](both)), torch.sigmoid(gru["convr"](both))
        hidden = (1 - update) * hidden + update * torch.tanh(gru["convq"](torch.cat([reset * hidden, x], dim=1)))
        return hidden, self.flow_head["conv2"](relu(self.flow_head["conv1"](hidden)))


@dataclass
class RaftState:
    """Every tensor has the batch first, so that finished items can be dropped."""

    hidden: Tensor
    context: Tensor
    start: Tensor
    change: Tensor
    """What has been added to `start`, in cells of the features."""
    volumes: list[Tensor]


class Raft(nn.Module):
    def __init__(self, compact: bool = False) -> None:
        super().__init__()
        self.unit, depth, self.levels, self.radius = (4, 1, 2, 1) if compact else (32, 2, 4, 3)
        # The compact form only corrects a flow, in steps of pixels and not of its cells of eight.
        self.step_size = 1 / _STRIDE_PIXELS if compact else 1.0
        self.fnet = _Encoder(self.unit, 4 * self.unit, depth, _InstanceNorm())
        self.cnet = _Encoder(self.unit, 5 * self.unit, depth, nn.Identity())
        self.update_block = _Update(self.unit, self.levels * (2 * self.radius + 1) ** 2)

    def begin(self, first: Tensor, second: Tensor, start: Tensor) -> RaftState:
        """The state for flow(first, second), from the guess `start`. Sides are multiples of 8, and 16 or more."""
        a, b = self.fnet(torch.cat([first, second])).float().chunk(2)
        hidden, context = self.cnet(first).split([3 * self.unit, 2 * self.unit], dim=1)
        volumes = [torch.einsum("nci,nchw->nihw", a.flatten(2), b).float() / a.shape[1] ** 0.5]
        for _ in range(1, self.levels):
            volumes.append(functional.avg_pool2d(volumes[-1], 2, ceil_mode=True))
        return RaftState(
            hidden=torch.tanh(hidden),
            context=functional.relu(context),
            start=start,
            change=torch.zeros_like(a[:, :2]),
            volumes=volumes,
        )

    def refine(self, state: RaftState) -> Tensor:
        """Update `state` once, and return the flow at full size."""
        change = state.change.detach()
        costs = self._look_up(state, change + functional.avg_pool2d(state.start, _STRIDE_PIXELS) / _STRIDE_PIXELS)
        state.hidden, step = self.update_block(state.hidden, state.context, costs, change)
        state.change = change + step.float() * self.step_size
        enlarged = functional.interpolate(
            state.change, scale_factor=_STRIDE_PIXELS, mode="bilinear", align_corners=True
        )
        return state.start + _STRIDE_PIXELS * enlarged

    def _look_up(self, state: RaftState, flow: Tensor) -> Tensor:
        batch, _, height, width = flow.shape
        x = (flow[:, 0] + torch.arange(width, device=flow.device)).reshape(-1, 1, 1)
        y = (flow[:, 1] + torch.arange(height, device=flow.device)[:, None]).reshape(-1, 1, 1)
        offsets = torch.arange(-self.radius, self.radius + 1, device=flow.device) + 0.5
        costs = []
        for level in range(self.levels):
            volume = state.volumes[level].flatten(0, 1)[:, None]
            # The horizontal offset is the slower index, as the published weights expect.
            across = (x / 2**level + offsets[:, None]) * (2 / volume.shape[3]) - 1
            down = (y / 2**level + offsets) * (2 / volume.shape[2]) - 1
            grid = torch.stack(torch.broadcast_tensors(across, down), dim=-1)
            costs.append(sample_grid(volume, grid, "bilinear", "zeros").view(batch, height, width, -1))
        return torch.cat(costs, dim=-1).permute(0, 3, 1, 2)
