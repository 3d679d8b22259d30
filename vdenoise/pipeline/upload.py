"""Bring a frame to the device, and into the network's space."""

from __future__ import annotations

from collections.abc import Iterable

from torch import Tensor

from vdenoise.backends.torch_backend import TorchBackend
from vdenoise.media.spaces import Space
from vdenoise.pipeline.frames import PackedFrame, Pixels, SourceFrame, UploadedFrame
from vdenoise.stages import Stage
from vdenoise.tensors.packing import as_yuv420, pack_planes

_FLAT_SPAN = 1e-5
_ROW_STEP = 16


class Upload(Stage[SourceFrame, PackedFrame]):
    def __init__(self, backend: TorchBackend, space: Space) -> None:
        self.backend, self.space = backend, space

    def push(self, source: SourceFrame) -> Iterable[PackedFrame]:
        return [self.packed(source)]

    def packed(self, source: SourceFrame) -> PackedFrame:
        ops = self.backend.ops
        uploaded = UploadedFrame(source, self.backend.upload(source.repaired or source.frame.picture))
        planes = uploaded.planes()
        packed = pack_planes(planes, self.space, ops)
        seen = as_yuv420(packed, self.space, ops)[0]
        is_flat = _span(seen[:, ::_ROW_STEP]) < _FLAT_SPAN
        if ops.may_hold(is_flat):
            is_flat = _span(seen) < _FLAT_SPAN
        pixels = Pixels(packed, planes.size, planes.colour, self.backend.transfers.download(is_flat))
        return PackedFrame(uploaded, pixels)


def _span(planes: Tensor) -> Tensor:
    return planes.amax(dim=(1, 2)) - planes.amin(dim=(1, 2))
