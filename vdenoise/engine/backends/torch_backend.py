"""The back end that defines the results: every stage is tensor operations on one device, in the caller's thread."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from vdenoise.engine.backends.device import Device
from vdenoise.engine.backends.link import DeviceLink, Link
from vdenoise.engine.backends.tiling import Tiler
from vdenoise.errors import Notify, ignore
from vdenoise.media.picture import Array, Picture
from vdenoise.media.samples import Levels, Samples
from vdenoise.models.base import Denoiser
from vdenoise.motion.flow import FlowQuality
from vdenoise.motion.tensor_flow import reverse_tensor_flow, tensor_flow
from vdenoise.stages import Chain, Stage, Within
from vdenoise.tensors.host import torch_only
from vdenoise.tensors.packing import Planes, grouped

AnyStage = Stage[Any, Any]
PictureSource = Callable[[], Picture]


@dataclass(frozen=True)
class Stages:
    """The pipeline's stages, in their order, for a back end to give threads to."""

    repairs: AnyStage | None
    conversion: AnyStage
    motion: AnyStage
    noise_map: AnyStage
    calls: AnyStage
    network: Callable[[], AnyStage]
    """Makes the stage. A model that has no state can have a new one for each call."""
    finishing: AnyStage
    changes_model: bool = False
    """Whether `calls` changes the model's weights, so that the network must keep in step with it."""


class TorchBackend:
    name: ClassVar[str] = "torch"

    def __init__(
        self,
        model: Denoiser,
        device: Device,
        *,
        tile: int | None = None,
        threads: int | None = None,
        notify: Notify = ignore,
    ) -> None:
        self.network, self.threads, self.notify = self._network_for(model, device), threads, notify
        self.is_int8 = self.network is not model
        self.tiler, self.link = Tiler(self.network, device, tile, notify), self._link_to(device)

    def _network_for(self, model: Denoiser, device: Device) -> Denoiser:
        return model

    def _link_to(self, device: Device) -> Link:
        return DeviceLink(device)

    @property
    def device(self) -> Device:
        return self.tiler.device

    @property
    def precision(self) -> str:
        return "int8" if self.is_int8 else self.device.precision

    def leave_float16(self) -> None:
        """Its numbers end at 65,504."""
        self.notify("the network overflowed in float16, so those frames are redone, and the rest run, in float32.")
        self.tiler.device = replace(self.device, precision="float32")

    def upload(
        self, picture: PictureSource, stored_form: Callable[[PictureSource], Picture | Samples]
    ) -> Callable[[], Planes]:
        """Send a picture to the device, as whole numbers if it has those. The result gives its floats there."""
        stored = stored_form(picture)
        planes = tuple(plane.view(np.int16) if plane.dtype == np.uint16 else plane for plane in stored.planes)
        if isinstance(stored, Picture):
            floats = tuple(plane.astype(np.float32, copy=False) for plane in planes)
            uploaded = Planes(tuple(self.link.upload(grouped(floats, stored.colour))), stored.colour)
            return lambda: uploaded
        groups = self.link.upload(grouped(planes, stored.colour))
        return lambda: Planes(tuple(map(_to_floats, groups, stored.levels)), stored.colour)

    def download(self, planes: Planes, levels: tuple[Levels, ...]) -> Callable[[], PictureSource]:
        """Start a picture on its way to the host, rounded to `levels` if any are given."""
        parcels = list(map(self.link.fetch, map(_to_samples, planes.groups, levels) if levels else planes.groups))
        colour = planes.colour

        def arrived() -> PictureSource:
            arrays = tuple(plane for parcel in parcels for plane in parcel()[0])
            if levels:
                return Samples(tuple(plane.view(levels[0].kind) for plane in arrays), levels, colour)
            return lambda: Picture(arrays, colour)

        return arrived

    def flows(
        self, first: Tensor, second: Tensor, quality: FlowQuality | None, rough: Array | None
    ) -> tuple[Tensor, Tensor | None]:
        """flow(first, second) of two guides, and the reverse if a `quality` is asked for."""
        start = None if rough is None else self.link.upload([list(rough.transpose(2, 0, 1))])[0]
        flow = tensor_flow(first, second, quality or "quick", start)
        return flow, reverse_tensor_flow(first, second, flow, quality) if quality else None

    def side_by_side(self, stage: AnyStage) -> AnyStage:
        """A stage that holds nothing, on as many threads as it is worth."""
        return stage

    @contextmanager
    def working(self) -> Iterator[None]:
        """For the work on one frame, in the caller's thread."""
        threads = torch.get_num_threads()
        try:
            if self.threads:
                torch.set_num_threads(self.threads)
            with torch.no_grad(), torch_only(), self.device.current():
                yield
                self.link.send()
        finally:
            if self.threads:
                torch.set_num_threads(threads)

    def arranged(self, stages: Stages, pixels: int) -> AnyStage:
        """The stages as one, for frames of this many pixels.

        No thread is started for the device: MPS aborts when two threads drive it, and cuDNN tunes anew in each.
        """
        chain = Chain(
            stages.conversion, stages.motion, stages.noise_map, stages.calls, stages.network(), stages.finishing
        )
        return Chain(*filter(None, [stages.repairs]), Within(self.working, chain))


def _to_floats(samples: Tensor, levels: Levels) -> Tensor:
    # Devices lack unsigned 16-bit numbers, so those travel as signed ones.
    whole = samples.int().bitwise_and_(0xFFFF) if levels.peak > 0x7FFF else samples
    return whole.float().sub_(levels.zero).mul_(1 / levels.unit)


def _to_samples(values: Tensor, levels: Levels) -> Tensor:
    codes = (values * levels.unit).add_(levels.zero + 0.5).clamp_(0, levels.peak)
    return codes.byte() if levels.peak <= 0xFF else codes.int().short()
