"""Film scans and cartoons repeat frames. A picture is denoised once, however many frames show it."""

from __future__ import annotations

from vdenoise.backends.torch_backend import TorchBackend
from vdenoise.models.base import Spec
from vdenoise.noise.tracker import finest_detail
from vdenoise.pipeline.frames import DistinctFrame, MovingFrame
from vdenoise.stages import Delay, Each, Groups, Stage
from vdenoise.tensors.packing import as_yuv420

MOST_IN_A_ROW = 5


def merge_repeats(backend: TorchBackend, spec: Spec, *, maps_noise: bool) -> Stage[MovingFrame, DistinctFrame]:
    def merged(group: list[MovingFrame]) -> DistinctFrame:
        pixels, flow = group[0].pixels, group[0].motion.to_previous
        detail = finest_detail(as_yuv420(pixels.packed, spec.space, backend.ops), backend.ops) if maps_noise else ()
        return DistinctFrame(
            shown=tuple(frame.uploaded for frame in group),
            pixels=pixels,
            scene=group[0].motion.scene,
            to_previous=flow,
            from_previous=backend.inverted(flow) if flow is not None and spec.flow else None,
            detail=tuple(map(backend.transfers.download, detail)),
        )

    groups = Groups[MovingFrame](lambda _, frame: frame.motion.is_repeat, MOST_IN_A_ROW)
    return groups.then(Each(merged)).then(Delay(backend.transfers.delay))
