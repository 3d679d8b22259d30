"""The back end for CPUs: OpenCV, the native kernels and 8-bit integers, on several threads."""

from __future__ import annotations

import copy

import cv2
import numpy as np
import torch
from torch import Tensor

from vdenoise.backends.device import Device
from vdenoise.backends.native.body import NativeBody, suits_kernels
from vdenoise.backends.native.estimator import NativeEstimator
from vdenoise.backends.native.operations import NativeOperations
from vdenoise.backends.native.schedule import ThreadedSchedule
from vdenoise.backends.native.swift import NativeSwift, swift_suits_kernels
from vdenoise.backends.pictures import HostPicture, PictureDownload, Uploaded
from vdenoise.backends.schedule import Schedule
from vdenoise.backends.torch_backend import TorchBackend
from vdenoise.backends.transfers import OnHost, Transfers
from vdenoise.media.picture import PictureSource
from vdenoise.media.samples import Levels, to_samples
from vdenoise.models.base import Denoiser
from vdenoise.models.swift.network import Swift
from vdenoise.motion.flow import FlowQuality, dis_flow, inverted, planar_flow
from vdenoise.native.library import kernels
from vdenoise.nn.body import Body
from vdenoise.noise.estimator import NoiseEstimator
from vdenoise.tensors.packing import Planes
from vdenoise.weights.checkpoint import for_inference


def integer_bodies(model: Denoiser) -> dict[str, Body]:
    """The U-Nets of a model that the kernels can run, by their names."""
    return {name: part for name, part in model.named_modules() if isinstance(part, Body) and suits_kernels(part)}


class NativeBackend(TorchBackend):
    name = "native"
    ops = NativeOperations()

    def __init__(self, device: Device, threads: int | None = None) -> None:
        super().__init__(device, threads)
        self.transfers = Transfers()

    def precision_of(self, model: Denoiser) -> str:
        return "int8" if self.device.int8 and integer_bodies(model) else self.device.precision

    def runnable(self, model: Denoiser) -> Denoiser:
        if self.precision_of(model) != "int8":
            return model
        if isinstance(model, Swift) and swift_suits_kernels(model):
            return NativeSwift(model)
        twin = copy.deepcopy(model)
        for name, body in integer_bodies(twin).items():
            twin.set_submodule(name, NativeBody(body))
        return twin

    def runnable_estimator(self, estimator: NoiseEstimator) -> NoiseEstimator:
        return for_inference(NativeEstimator, estimator.state_dict()) if kernels() else estimator

    def upload(self, picture: PictureSource) -> Uploaded:
        return HostPicture(picture)

    def download(self, planes: Planes, levels: tuple[Levels, ...]) -> PictureDownload:
        if not levels:
            return super().download(planes, levels)
        groups = [np.empty(group.shape, levels[0].kind) for group in planes.groups]
        targets = (plane for group in groups for plane in group[0])
        for values, target, own in zip(planes.picture().planes, targets, levels, strict=True):
            to_samples(values, target, own)
        return PictureDownload(tuple(map(OnHost, groups)), levels, planes.colour)

    def flow(self, first: Tensor, second: Tensor, quality: FlowQuality) -> Tensor:
        return torch.from_numpy(planar_flow(dis_flow(first[0, 0].numpy(), second[0, 0].numpy(), quality)))[None]

    def inverted(self, flow: Tensor) -> Tensor:
        return torch.from_numpy(planar_flow(inverted(cv2.merge(list(flow[0].numpy())))))[None]

    def schedule(self, pixels: int) -> Schedule:
        return ThreadedSchedule(self.threads or torch.get_num_threads(), pixels)
