"""A GPU that is not there: tensors that report another device and compute on the CPU.

They take the paths that a GPU's take, in its precision, and refuse what a GPU's refuse. They cannot show a fault in
that device's own kernels.
"""

import threading
from contextlib import nullcontext
from dataclasses import dataclass

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from vdenoise.backends.device import PRECISIONS, Device


class OnAccelerator(torch.Tensor):
    where = torch.device("cuda")
    threads = set()  # noqa: RUF012
    """Every thread that has touched one."""
    lacks = staticmethod(lambda function, arguments: False)

    device = property(lambda self: OnAccelerator.where)
    is_cpu = property(lambda self: False)

    @classmethod
    def __torch_function__(cls, function, types, arguments=(), options=None):
        cls.threads.add(threading.get_ident())
        name = getattr(function, "__name__", "")
        if cls.lacks(name, arguments):
            raise RuntimeError(f"{cls.where}: unsupported {name}")
        if name == "numpy":
            raise TypeError(f"can't convert {cls.where} device type tensor to numpy")
        tensors = [leaf for leaf in tree_leaves((arguments, options)) if type(leaf) is torch.Tensor and leaf.ndim]
        if tensors and name not in ("__getitem__", "__setitem__", "copy_"):
            raise RuntimeError(f"{name} expected all tensors to be on the same device")
        result = super().__torch_function__(function, types, arguments, options)
        return result.as_subclass(torch.Tensor) if name == "cpu" else result


class _Factories(TorchFunctionMode):
    """Makes tensors on the accelerator when that is asked for."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        options = options or {}
        if str(options.get("device")) != str(OnAccelerator.where):
            return function(*arguments, **options)
        return function(*arguments, **options | {"device": "cpu"}).as_subclass(OnAccelerator)


@dataclass(frozen=True)
class Accelerator(Device):
    def place(self, network):
        for module in network.modules():
            for store in (module._parameters, module._buffers):
                store.update({k: v.detach().as_subclass(OnAccelerator) for k, v in store.items() if v is not None})
        return network

    def current(self):
        return _Factories()

    def host_tensor(self, length, dtype):
        return torch.empty(length, dtype=dtype)

    def upload(self, host):
        return host.as_subclass(OnAccelerator)

    def download(self, tensor):
        return tensor.cpu().numpy

    def budget(self):
        return 2**30

    def autocast(self):
        return nullcontext() if self.precision == "float32" else torch.autocast("cpu", PRECISIONS[self.precision])


def accelerator(monkeypatch, kind, precision="float32"):
    autocast = torch.autocast
    monkeypatch.setattr(OnAccelerator, "where", torch.device(kind))
    monkeypatch.setattr(OnAccelerator, "threads", set())
    # The CPU's autocast stands in for the accelerator's.
    monkeypatch.setattr(torch, "autocast", lambda _, *arguments, **options: autocast("cpu", *arguments, **options))
    for name in ("is_autocast_enabled", "get_autocast_dtype"):
        ask = getattr(torch, name)
        monkeypatch.setattr(torch, name, lambda _="cpu", ask=ask: ask("cpu"))
    return Accelerator(torch.device(kind), precision)
