"""A frame on its way through the pipeline, and what comes out at the end."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from torch import Tensor

from vdenoise.engine.backends.link import Parcel
from vdenoise.engine.transform import Transform
from vdenoise.media.frames import Frame
from vdenoise.media.grain.model import FrameGrain
from vdenoise.media.picture import Array, Colour, Picture
from vdenoise.noise.profile import NoiseProfile
from vdenoise.repair.frames import RepairFrame
from vdenoise.tensors.packing import Planes


@dataclass(frozen=True, eq=False)
class NoiseMap:
    """One serves several frames. It is in the units of their `packed`."""

    levels: Tensor
    """(1, bands, rows, columns), with one block for a profile that holds all over the frame."""
    fetched: Parcel

    @cached_property
    def profile(self) -> NoiseProfile:
        return NoiseProfile.of_map(self.fetched()[0])


@dataclass(eq=False, kw_only=True, repr=False)
class StreamFrame(RepairFrame):
    """Each stage fills in its fields. Tensors are batches of one, on the back end's device."""

    source: Frame
    transform: Transform
    is_left_alone: bool
    """Whether denoising could only make it worse: its noise is too faint to be seen, or it is too small."""

    load_original: Callable[[], Planes] = field(init=False)
    load: Callable[[], Planes] = field(init=False)
    """Gives it transformed and repaired. That is asked for again only if `packed` cannot stand in for it."""
    packed: Tensor = field(init=False)
    size: tuple[int, int] = field(init=False)
    colour: Colour = field(init=False)
    is_packed_whole: bool = field(init=False)
    """Whether `packed` holds exactly the samples that `load` gives."""
    is_flat: Parcel = field(init=False)
    """For each channel of the frame as `yuv420` or as a mosaic, whether it is the same all over."""
    detail: list[Parcel] = field(init=False)
    """Its `finest_detail`, if a noise map is to be estimated."""

    guide: Tensor = field(init=False)
    thumbnail: Tensor = field(init=False)
    to_previous: Tensor | None = None
    from_previous: Tensor | None = None
    """Flows are at half the picture's size, and are None at the start of a scene."""
    flow_sample: Parcel | None = None
    repeats: list[StreamFrame] = field(default_factory=list)
    """The frames after it that show the same picture, and are not denoised again."""

    noise: NoiseMap = field(init=False)

    def repaired(self) -> Callable[[], Picture]:
        """Its picture in the source's own range, which holds none of its tensors."""
        read, transform, original = self.read, self.transform, self.source.picture
        return (
            (lambda: transform.invert(Planes.of(read()), lambda: Planes.of(original())).picture())
            if self.found
            else original
        )


@dataclass(frozen=True)
class Denoised:
    """The result for one of the caller's frames."""

    source: Frame
    picture: Callable[[], Picture]
    number: int
    scene: int
    found: dict[str, float]
    """For each repair, how much it found."""
    repaired: Callable[[], Picture]
    """After the repairs, and before denoising."""
    noise: Array | None = None
    """Its (bands, rows, columns) noise map, in the source's units, unless nothing was to be denoised."""
    profile: NoiseProfile | None = None
    change: float = 0.0
    """The root-mean-square of what the network removed, as a share of the range that it saw."""
    maps: dict[str, Array] = field(default_factory=dict)
    """The model's by-products, each (h, w) on its own grid."""
    grain: FrameGrain | None = None
    """What was removed, if a job follows that."""
