"""A picture that has been given to a device, or is on its way back."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from vdenoise.backends.transfers import Download, Transfers
from vdenoise.media.picture import Colour, Picture, PictureSource
from vdenoise.media.samples import Levels, Samples
from vdenoise.tensors.packing import Planes, grouped

"""A picture in a compact form, such as `Samples`. Calling it gives the floats."""


def stored_form(picture: PictureSource) -> Picture | Samples:
    """As whole numbers if it has those, since they are the least to send to a device."""
    return picture if isinstance(picture, Samples) else picture()


@dataclass(frozen=True, eq=False)
class HostPicture:
    """For a CPU. No floats are kept, since the compact form is much smaller."""

    source: PictureSource

    def planes(self) -> Planes:
        return Planes.of(self.source())


@dataclass(frozen=True, eq=False)
class DevicePicture:
    stored: Planes
    levels: tuple[Levels, ...]
    """Of each plane, if `stored` holds whole numbers."""

    @classmethod
    def upload(cls, picture: PictureSource, transfers: Transfers) -> DevicePicture:
        stored = stored_form(picture)
        if isinstance(stored, Picture):
            planes = tuple(plane.astype(np.float32, copy=False) for plane in stored.planes)
        else:
            # Devices lack unsigned 16-bit numbers, so those travel as signed ones.
            planes = tuple(plane.view(np.int16) if plane.dtype == np.uint16 else plane for plane in stored.planes)
        groups = tuple(transfers.upload(grouped(planes, stored.colour)))
        return cls(Planes(groups, stored.colour), stored.levels if isinstance(stored, Samples) else ())

    def planes(self) -> Planes:
        if not self.levels:
            return self.stored
        return Planes(tuple(map(_to_floats, self.stored.groups, self.levels)), self.stored.colour)


Uploaded = HostPicture | DevicePicture


@dataclass(frozen=True, eq=False)
class PictureDownload:
    groups: tuple[Download, ...]
    """Those of `Planes`."""
    levels: tuple[Levels, ...]
    """Of each plane, if it was rounded."""
    colour: Colour

    @classmethod
    def start(cls, planes: Planes, levels: tuple[Levels, ...], transfers: Transfers) -> PictureDownload:
        groups = map(_to_samples, planes.groups, levels) if levels else planes.groups
        return cls(tuple(map(transfers.download, groups)), levels, planes.colour)

    def wait(self) -> Picture | Samples:
        planes = tuple(plane for group in self.groups for plane in group.wait()[0])
        if not self.levels:
            return Picture(planes, self.colour)
        return Samples(tuple(plane.view(self.levels[0].kind) for plane in planes), self.levels, self.colour)


def _to_floats(samples: Tensor, levels: Levels) -> Tensor:
    whole = samples.int().bitwise_and_(0xFFFF) if levels.peak > 0x7FFF else samples
    return (whole - float(levels.zero)).mul_(1 / levels.unit)


def _to_samples(values: Tensor, levels: Levels) -> Tensor:
    codes = (values * levels.unit).add_(levels.zero + 0.5).clamp_(0, levels.peak)
    return codes.byte() if levels.peak <= 0xFF else codes.int().short()
