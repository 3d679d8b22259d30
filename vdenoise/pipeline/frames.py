"""The record of a frame after each step, in the order of the steps. Tensors are batches of one, on the device."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from torch import Tensor

from vdenoise.backends.pictures import PictureDownload, Uploaded
from vdenoise.backends.transfers import Download
from vdenoise.media.frames import Frame
from vdenoise.media.grain.model import FrameGrain
from vdenoise.media.picture import Array, Colour, Picture, PictureSource
from vdenoise.noise.profile import NoiseProfile
from vdenoise.pipeline.transform import Transform
from vdenoise.tensors.packing import Planes


@dataclass(frozen=True, eq=False)
class SourceFrame:
    """One of the caller's frames, with its place in the stream. It holds no floats, and so takes little memory."""

    frame: Frame
    number: int
    run: int
    """Frames of one run have one size, range and series, and so can be compared."""
    transform: Transform
    is_left_alone: bool
    """Whether denoising could only make it worse: its noise is too faint to be seen, or it is too small."""
    repaired: PictureSource | None = None
    """Its picture in the transform's range, if a repair has changed that."""
    found: Mapping[str, float] = field(default_factory=dict)
    """For each repair, how much it found."""

    def transformed(self) -> Picture:
        """Its picture as the repairs get it."""
        picture = self.frame.picture()
        return picture if self.transform == Transform() else self.transform.apply(Planes.of(picture)).picture()

    def after_repairs(self) -> Picture:
        """Its picture in the source's own range."""
        if self.repaired is None:
            return self.frame.picture()
        return self.transform.invert(Planes.of(self.repaired()), lambda: Planes.of(self.frame.picture())).picture()


@dataclass(frozen=True, eq=False)
class Pixels:
    packed: Tensor
    """In the network's space."""
    size: tuple[int, int]
    colour: Colour
    is_flat: Download
    """For each channel of the frame as `yuv420` or as a mosaic, whether it is the same all over."""


@dataclass(frozen=True, eq=False)
class UploadedFrame:
    source: SourceFrame
    picture: Uploaded
    """Repaired, or else as the source has it."""

    def planes(self) -> Planes:
        """In the transform's range."""
        planes = self.picture.planes()
        return planes if self.source.repaired else self.source.transform.apply(planes)


@dataclass(frozen=True, eq=False)
class PackedFrame:
    uploaded: UploadedFrame
    pixels: Pixels


@dataclass(frozen=True, eq=False)
class Motion:
    scene: int
    to_previous: Tensor | None
    """The flow at half the picture's size, or None at the start of a scene."""
    change: float
    """The mean difference from the frame before."""
    is_repeat: bool


@dataclass(frozen=True, eq=False)
class MovingFrame:
    uploaded: UploadedFrame
    pixels: Pixels
    motion: Motion


@dataclass(frozen=True, eq=False)
class DistinctFrame:
    """A picture that is denoised once, for all the frames in a row that show it."""

    shown: tuple[UploadedFrame, ...]
    pixels: Pixels
    scene: int
    to_previous: Tensor | None
    from_previous: Tensor | None
    """None if the network needs no flow."""
    detail: tuple[Download, ...]
    """Its `finest_detail`, if a noise map is to be estimated."""

    @property
    def source(self) -> SourceFrame:
        return self.shown[0].source


@dataclass(frozen=True, eq=False)
class NoiseMap:
    """One serves several frames. It is in the units of their `packed`."""

    levels: Tensor
    """(1, bands, rows, columns), with one block for a profile that holds all over the frame."""
    download: Download

    @cached_property
    def profile(self) -> NoiseProfile:
        return NoiseProfile.of_map(self.download.wait()[0])


@dataclass(frozen=True, eq=False)
class MeasuredFrame:
    frame: DistinctFrame
    noise: NoiseMap
    is_lead_in: bool = False
    """Whether it is a copy for the backward pass at the start of a shot."""


@dataclass(frozen=True, eq=False)
class AlignedFrame:
    """A frame whose flows have gone to the network."""

    shown: tuple[UploadedFrame, ...]
    pixels: Pixels
    scene: int
    starts_scene: bool
    noise: NoiseMap
    is_lead_in: bool

    @property
    def source(self) -> SourceFrame:
        return self.shown[0].source


@dataclass(frozen=True, eq=False)
class InferredFrame:
    frame: AlignedFrame
    result: Tensor
    """Like the frame's `packed`."""
    luma_sample: Download
    """Some of the result's samples, by which a fixed shot is known."""
    maps: Mapping[str, Download]
    """The model's by-products."""


@dataclass(frozen=True, eq=False)
class Measurements:
    """What is reported of a frame. It holds none of the frame's large tensors, which are freed while it waits."""

    scene: int
    noise: NoiseMap
    change: Download
    maps: Mapping[str, Download]


@dataclass(frozen=True, eq=False)
class FinishedFrame:
    uploaded: UploadedFrame
    noisy: Planes
    result: Planes
    luma_change: Tensor | None
    """None if the frame was left as it is."""
    measurements: Measurements


@dataclass(frozen=True, eq=False)
class RoundedFrame:
    source: SourceFrame
    picture: PictureDownload
    measurements: Measurements


@dataclass(frozen=True)
class Denoised:
    """The result for one of the caller's frames."""

    source: SourceFrame
    picture: PictureSource
    scene: int
    noise: Array | None = None
    """Its (bands, rows, columns) noise map, in the source's units, unless nothing was to be denoised."""
    profile: NoiseProfile | None = None
    change: float = 0.0
    """The root-mean-square of what the network removed, as a share of the range that it saw."""
    maps: Mapping[str, Array] = field(default_factory=dict)
    """The model's by-products, each (h, w) on its own grid."""
    grain: FrameGrain | None = None
    """What was removed, if a job follows that."""

    @property
    def frame(self) -> Frame:
        return self.source.frame

    @property
    def number(self) -> int:
        return self.source.number
