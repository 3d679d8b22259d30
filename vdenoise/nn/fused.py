"""A convolution that also adds and activates. On a CPU, memory is the limit, and each pass over it counts."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from functools import cache

import torch
from torch import Tensor, nn
from torch.nn import functional


@cache
def _can_fuse(dtype: torch.dtype) -> bool:
    """torch offers oneDNN's fused kernels only under a private name, so they are used only once seen to work."""
    if dtype not in (torch.float32, torch.bfloat16) or not torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        return False
    layer = _Probe(8, 8, 3, padding=1)
    x = torch.ones(1, 8, 4, 4, dtype=dtype)
    try:
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            results = [float(layer.fused(x, plus, 0.5)[0, 0, 1, 1]) for plus in (None, x)]
    except (AttributeError, RuntimeError, TypeError):
        return False
    return results == [-73 / 16, -65 / 16]


def working_type(x: Tensor) -> torch.dtype:
    """The type in which a convolution of `x` will be computed."""
    # Tensors without data stand in for a GPU's, under the CPU's autocast.
    kind = "cpu" if x.is_meta else x.device.type
    is_cast = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.get_autocast_dtype(kind) if is_cast else x.dtype


def relative_type(x: Tensor) -> torch.dtype:
    """The type for planes in units of the noise. Frames need float32, but for these float16 is exact enough."""
    return torch.float16 if working_type(x) == torch.float16 and not torch.is_grad_enabled() else torch.float32


def without_autocast(x: Tensor) -> AbstractContextManager[object]:
    """Compute in the type of `x`, on whichever kind of device it is."""
    return (
        torch.autocast(x.device.type, enabled=False)
        if torch.amp.is_autocast_available(x.device.type)
        else nullcontext()
    )


def without_float16(x: Tensor) -> AbstractContextManager[object]:
    """Compute in float32 where float16 was asked for: for layers whose values can pass 65,504."""
    return torch.autocast(x.device.type, enabled=False) if working_type(x) == torch.float16 else nullcontext()


def _activated(x: Tensor, leak: float | None) -> Tensor:
    return x if leak is None else functional.leaky_relu(x, leak, inplace=True)


class Conv(nn.Conv2d):
    """A convolution whose result has the size of its input, divided by the stride."""

    def forward(self, x: Tensor, plus: Tensor | None = None, leak: float | None = None) -> Tensor:
        """conv(x) + `plus`, then a ReLU with the slope `leak` below zero, if one is given."""
        # On one thread, torch would give a 1x1 convolution to a slower kernel of its own.
        gains = plus is not None or leak is not None or self.kernel_size == (1, 1)
        if gains and x.is_cpu and not torch.is_grad_enabled() and _can_fuse(working_type(x)):
            return self.fused(x, plus, leak)
        out = super().forward(x)
        return _activated(out if plus is None else out.add_(plus), leak)

    def fused(self, x: Tensor, plus: Tensor | None, leak: float | None) -> Tensor:
        dtype = working_type(x)
        bias = self.bias
        if plus is not None and plus.numel() == self.out_channels:
            bias = plus.flatten() if bias is None else bias + plus.flatten()
            plus = None
        x, weight = (tensor.to(dtype).contiguous(memory_format=torch.channels_last) for tensor in (x, self.weight))
        bias = None if bias is None else bias.to(dtype)
        layer = (weight, bias, self.padding, self.stride, self.dilation, self.groups)
        kernel = torch.ops.mkldnn._convolution_pointwise
        if plus is None:
            out: Tensor = kernel(x, *layer, *(("none", []) if leak is None else ("leaky_relu", [leak])), "")
            return out
        plus = plus.to(dtype).expand(len(x), -1, x.shape[2] // self.stride[0], x.shape[3] // self.stride[1])
        out = kernel.binary(x, plus.contiguous(memory_format=torch.channels_last), *layer, "add", None, None, [], None)
        return _activated(out, leak)


class _Probe(Conv):
    """Has known weights, and draws no random numbers. `skip_init` would spend two seconds importing SymPy."""

    def reset_parameters(self) -> None:
        for parameter in self.parameters():
            nn.init.constant_(parameter, -1 / 8)
