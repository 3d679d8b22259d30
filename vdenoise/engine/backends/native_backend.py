"""The back end for CPUs: OpenCV, the native kernels and 8-bit integers, on several threads."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import torch
from torch import Tensor

from vdenoise.engine.backends.device import Device
from vdenoise.engine.backends.link import Link
from vdenoise.engine.backends.torch_backend import AnyStage, PictureSource, Stages, TorchBackend
from vdenoise.engine.calls import Call
from vdenoise.media.picture import Array, Picture
from vdenoise.media.samples import Levels, Samples
from vdenoise.models.base import Denoiser
from vdenoise.motion.flow import FlowQuality, dis_flow, planar_flow, reverse_flow
from vdenoise.native.library import share_among
from vdenoise.repair.pattern import BLOCK
from vdenoise.stages import Background, Chain, Each, Spread
from vdenoise.tensors.packing import Planes

_NICENESS = 6
_MAX_FLOW_THREADS, _CORES_FOR_A_FLOW_THREAD = 8, 4
_MAX_PREPARED_PIXELS = 1_000_000
"""A frame of 720p."""
_MAX_QUEUED_PIXELS = 4_200_000
"""Eight frames of 540p, or two of 1080p."""


class NativeBackend(TorchBackend):
    name = "native"
    is_on_kernels = False

    def _network_for(self, model: Denoiser, device: Device) -> Denoiser:
        if not (device.int8 and model.has_int8_form):
            return model
        native = model.on_native_kernels()
        self.is_on_kernels = native is not None
        return native or model.in_integers() or model

    def _link_to(self, device: Device) -> Link:
        return Link()

    def upload(
        self, picture: PictureSource, stored_form: Callable[[PictureSource], Picture | Samples]
    ) -> Callable[[], Planes]:
        """No floats are kept, since the frame's stored form is much smaller."""

        def floats() -> Planes:
            stored = stored_form(picture)
            return Planes.of(stored() if isinstance(stored, Samples) else stored)

        return floats

    def download(self, planes: Planes, levels: tuple[Levels, ...]) -> Callable[[], PictureSource]:
        picture = planes.picture()
        result = Samples.rounded(picture, levels) if levels else lambda: picture
        return lambda: result

    def flows(
        self, first: Tensor, second: Tensor, quality: FlowQuality | None, rough: Array | None
    ) -> tuple[Tensor, Tensor | None]:
        guides = first[0, 0].numpy(), second[0, 0].numpy()
        flow = dis_flow(*guides, quality or "quick", rough)
        return _as_tensor(flow), _as_tensor(reverse_flow(*guides, flow, quality)) if quality else None

    @property
    def _cores(self) -> int:
        return self.threads or torch.get_num_threads()

    def side_by_side(self, stage: AnyStage) -> AnyStage:
        count = min(_MAX_FLOW_THREADS, self._cores // _CORES_FOR_A_FLOW_THREAD)
        return Background(stage, [self._thread(fills_gaps=True) for _ in range(count)], count) if count > 1 else stage

    @contextmanager
    def working(self) -> Iterator[None]:
        with torch.no_grad():
            yield

    def arranged(self, stages: Stages, pixels: int) -> AnyStage:
        """The repairs, the analysis, the network and the finishing each get a thread."""
        # A whole call's frames are queued, so that no stage waits for the network, as far as memory allows.
        depth = max(1, min(_MAX_QUEUED_PIXELS // pixels, max(2, self.network.spec.chunk)))
        analysis = Chain(stages.conversion, stages.motion, stages.noise_map)
        # Frames leave the repairs in blocks, but take little memory until they are converted.
        repairs = [Background(stages.repairs, [self._thread(fills_gaps=True)], BLOCK)] if stages.repairs else []
        return Chain(
            *repairs,
            Background(analysis, [self._thread(fills_gaps=True)], depth),
            self._network_stage(stages, pixels, depth),
            Background(stages.finishing, [self._thread()], 1),
        )

    def _network_stage(self, stages: Stages, pixels: int, depth: int) -> AnyStage:
        """torch's threads wait for one another after every small operation, so work is shared out in larger pieces."""
        spec, cores, half = self.network.spec, self._cores, max(1, self._cores // 2)
        may_overlap = not stages.changes_model and cores > 1
        prepares = type(self.network).prepare is not Denoiser.prepare and (spec.chunk > 1 or not self.is_on_kernels)
        network = stages.network()
        # The results of float16 must be checked in order.
        if may_overlap and spec.stateless and self.precision != "float16":
            alone: AnyStage = Spread(lambda call: stages.network().run([call]), spec.chunk)
            network, cores = Background(alone, [self._thread(half) for _ in range(2)], 1), 1
        elif may_overlap and prepares and pixels <= _MAX_PREPARED_PIXELS:
            # What a model with long calls prepares is its whole pass backwards in time, which is half of its work.
            cores = half if spec.chunk > 1 else cores
            early = Background(Each(self._prepared), [self._thread(cores, fills_gaps=spec.chunk == 1)], 1)
            network = Chain(early, network)
        return Background(Chain(stages.calls, network), [self._thread(cores)], depth)

    def _prepared(self, call: Call) -> Call:
        if self.tiler.takes_whole(call.clip):
            with self.device.autocast():
                call.clip.prepared.update(self.network.prepare(call.clip, call.span))
        return call

    def _thread(self, torch_threads: int = 1, *, fills_gaps: bool = False) -> ThreadPoolExecutor:
        """One that `fills_gaps` has a low priority, and does not take a core from the slowest stage."""
        cores, callers_threads, thread = self._cores, torch.get_num_threads(), ThreadPoolExecutor(1, "vdenoise")

        def set_up() -> None:
            # torch gives a thread its count at the first use, which would undo a count that was set before.
            torch.get_num_threads()
            # Its threads spin as they wait, and would take the cores from those of the kernels.
            torch.set_num_threads(1 if self.is_on_kernels else torch_threads)
            torch.set_grad_enabled(False)
            share_among(cores)
            # Only Linux has a priority for each thread.
            if fills_gaps and sys.platform == "linux":
                with suppress(OSError):
                    os.nice(_NICENESS)

        thread.submit(set_up).result()
        # That also set the count of threads that are yet to start, which is the caller's to choose.
        torch.set_num_threads(callers_threads)
        return thread


def _as_tensor(flow: Array) -> Tensor:
    return torch.from_numpy(planar_flow(flow))[None]
