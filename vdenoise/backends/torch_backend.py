"""The back end that defines the results: every stage is tensor operations on one device, in the caller's thread."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor

from vdenoise.backends.device import Device
from vdenoise.backends.pictures import DevicePicture, PictureDownload, Uploaded
from vdenoise.backends.schedule import Schedule
from vdenoise.backends.transfers import DeviceTransfers, Transfers
from vdenoise.media.picture import PictureSource
from vdenoise.media.samples import Levels
from vdenoise.models.base import Denoiser
from vdenoise.motion.flow import FlowQuality
from vdenoise.motion.tensor_flow import inverted_flow, tensor_flow
from vdenoise.noise.estimator import NoiseEstimator
from vdenoise.tensors.operations import PLAIN, Operations
from vdenoise.tensors.packing import Planes


class TorchBackend:
    name: ClassVar[str] = "torch"
    ops: Operations = PLAIN

    def __init__(self, device: Device, threads: int | None = None) -> None:
        self.device, self.threads = device, threads
        self.transfers: Transfers = DeviceTransfers(device)

    def precision_of(self, model: Denoiser) -> str:
        return self.device.precision

    def leave_float16(self) -> None:
        self.device = replace(self.device, precision="float32")

    def runnable(self, model: Denoiser) -> Denoiser:
        """The form in which it runs a model that is on its device."""
        return model

    def runnable_estimator(self, estimator: NoiseEstimator) -> NoiseEstimator:
        return self.device.place(estimator)

    def upload(self, picture: PictureSource) -> Uploaded:
        return DevicePicture.upload(picture, self.transfers)

    def download(self, planes: Planes, levels: tuple[Levels, ...]) -> PictureDownload:
        """Start a picture on its way to the host, rounded to `levels` if any are given."""
        return PictureDownload.start(planes, levels, self.transfers)

    def flow(self, first: Tensor, second: Tensor, quality: FlowQuality) -> Tensor:
        """flow(first, second) of two guides."""
        return tensor_flow(first, second, quality)

    def inverted(self, flow: Tensor) -> Tensor:
        """flow(b, a) from flow(a, b)."""
        return inverted_flow(flow)

    def schedule(self, pixels: int) -> Schedule:
        """For a stream whose frames have about so many pixels.

        No thread is started for the device: MPS aborts when two threads drive it, and cuDNN tunes anew in each.
        """
        return Schedule(self.working)

    @contextmanager
    def working(self) -> Iterator[None]:
        """For the work on one frame, in the caller's thread."""
        threads = torch.get_num_threads()
        try:
            if self.threads:
                torch.set_num_threads(self.threads)
            with torch.no_grad(), self.device.current():
                yield
                self.transfers.send()
        finally:
            if self.threads:
                torch.set_num_threads(threads)
