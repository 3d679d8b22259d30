"""Take frames through the repairs, which work on the host and look many frames ahead.

While frames wait there they keep only their compact form and their flow, and are uploaded again afterwards.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from vdenoise.backends.torch_backend import TorchBackend
from vdenoise.backends.transfers import Download
from vdenoise.motion.flow import resize_flow
from vdenoise.pipeline.frames import Motion, MovingFrame, SourceFrame
from vdenoise.pipeline.upload import Upload
from vdenoise.repair import dust, flicker, pattern, scratches
from vdenoise.repair.frames import RepairFrame
from vdenoise.stages import Delay, Each, Stage
from vdenoise.weights.detector import dust_detector

_MAX_FLOW_WIDTH_PIXELS = 640 / 3
_FLOW_SHRINK = 3
"""The repairs take the flow at this much less than its size, and at `_MAX_FLOW_WIDTH_PIXELS` at most."""


@dataclass(frozen=True)
class _Repair:
    make: Callable[[float], Stage[RepairFrame, RepairFrame]]
    """From its amount: up to 1 that is a share of the repair, and above 1 fainter damage is found too."""
    reach: int
    """How many earlier frames its result can depend on."""


_REPAIRS = {
    "fixed_pattern": _Repair(pattern.remove_fixed_pattern, pattern.REACH),
    "scratches": _Repair(scratches.remove_scratches, scratches.REACH),
    "deflicker": _Repair(flicker.deflicker, flicker.REACH),
    "dust": _Repair(lambda amount: dust.remove_dust(amount, dust_detector()), dust.REACH),
}
"""In the order in which they run. Each kind of damage would mislead the later repairs."""


def reach_of(amounts: Mapping[str, float]) -> int:
    return sum(_REPAIRS[name].reach for name in amounts)


@dataclass(frozen=True, eq=False)
class HostFrame:
    """A `MovingFrame` without its tensors."""

    source: SourceFrame
    motion: Motion
    """Without its flow."""
    flow: Download | None
    """In float16."""

    def for_repairs(self) -> RepairFrame:
        flow = None
        if self.flow:
            whole = np.dstack(list(self.flow.wait()[0].astype(np.float32)))
            shrink = max(_FLOW_SHRINK, whole.shape[1] / _MAX_FLOW_WIDTH_PIXELS)
            flow = resize_flow(whole, [max(1, int(side / shrink)) for side in whole.shape[:2]])
        source, motion = self.source, self.motion
        return RepairFrame(source.number, motion.scene, source.run, source.transformed, flow, motion.change)


def to_host(backend: TorchBackend) -> Stage[MovingFrame, HostFrame]:
    def on_host(frame: MovingFrame) -> HostFrame:
        flow = frame.motion.to_previous
        download = None if flow is None else backend.transfers.download(flow.half())
        return HostFrame(frame.uploaded.source, replace(frame.motion, to_previous=None), download)

    return Each(on_host).then(Delay(backend.transfers.delay))


class Repairing(Stage[HostFrame, HostFrame]):
    def __init__(self, amounts: Mapping[str, float]) -> None:
        stages = [repair.make(amounts[name]) for name, repair in _REPAIRS.items() if name in amounts]
        self.repairs = reduce(lambda first, second: first.then(second), stages)
        self.latency = self.repairs.latency
        self.waiting = deque[HostFrame]()

    def push(self, frame: HostFrame) -> Iterable[HostFrame]:
        self.waiting.append(frame)
        return self._with_repairs(self.repairs.push(frame.for_repairs()))

    def flush(self) -> Iterable[HostFrame]:
        return self._with_repairs(self.repairs.flush())

    def _with_repairs(self, results: Iterable[RepairFrame]) -> Iterator[HostFrame]:
        for result in results:
            frame = self.waiting.popleft()
            repaired = result.read if result.corrections else None
            yield replace(frame, source=replace(frame.source, repaired=repaired, found=result.found))


def to_device(upload: Upload) -> Stage[HostFrame, MovingFrame]:
    def on_device(frame: HostFrame) -> MovingFrame:
        packed = upload.packed(frame.source)
        flow = upload.backend.transfers.upload([list(frame.flow.wait()[0])])[0].float() if frame.flow else None
        return MovingFrame(packed.uploaded, packed.pixels, replace(frame.motion, to_previous=flow))

    return Each(on_device)
