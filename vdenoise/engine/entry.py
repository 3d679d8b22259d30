"""The first stages: give each frame its transform, and then bring it to the device in the network's space."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from itertools import count

import numpy as np

from vdenoise.engine.backends.torch_backend import TorchBackend
from vdenoise.engine.frames import StreamFrame
from vdenoise.engine.inputs import ClipInfo
from vdenoise.engine.transform import Transform
from vdenoise.errors import VdenoiseError
from vdenoise.media.frames import Frame
from vdenoise.media.picture import Picture
from vdenoise.media.samples import Samples
from vdenoise.media.spaces import Space
from vdenoise.motion.cuts import thumbnail_of
from vdenoise.motion.flow import guide_of
from vdenoise.noise.tracker import finest_detail
from vdenoise.tensors.packing import Planes, as_yuv420, half_luma, pack_planes

_FITTED_SAMPLES = 100_000
_FLAT = 1e-5
_LEAST_PIXELS, _LEAST_SIDE = 144, 4


def fitted_to(transform: Transform, picture: Picture | Samples, number: int) -> tuple[Transform, bool]:
    """`Transform.fitted` for frame `number`, if its samples are deep. Those of 8 or 10 bits always fit."""
    if not transform.is_deep or transform.is_fixed:
        return transform, True
    if isinstance(picture, Picture) and not all(np.isfinite(plane).all() for plane in picture.planes):
        raise VdenoiseError(f"frame {number} holds samples that are not finite, such as NaN. Replace them.")
    step = max(1, picture.planes[0].size // _FITTED_SAMPLES)
    some = replace(picture, planes=tuple(plane[::step] for plane in picture.planes))
    return transform.fitted(some() if isinstance(some, Samples) else some)


def stored_form(picture: Callable[[], Picture]) -> Picture | Samples:
    """A frame's picture as whole numbers if it has those, since they are the least to send to a device."""
    return picture if isinstance(picture, Samples) else picture()


class Entry:
    """For the frames of one clip, in order."""

    def __init__(self, clip: ClipInfo) -> None:
        self.clip, self.transform, self.numbers = clip, clip.transform, count(clip.first)
        self.scene, self.series, self.kind = 0, 0, tuple[object, ...]()
        self.stored_form = lru_cache(maxsize=1)(stored_form)
        """So that a picture of floats is not made twice in a row."""

    def entered(self, source: Frame) -> StreamFrame:
        """Frames that cannot be compared, for their size, their range or their series, get different scenes."""
        number, picture = next(self.numbers), self.stored_form(source.picture)
        earlier = self.transform if source.series == self.series else self.clip.transform
        transform, shows_noise = fitted_to(earlier, picture, number)
        # In a frame of a few pixels, noise cannot be told from the picture.
        height, width = picture.planes[0].shape
        is_measurable = shows_noise and height * width >= _LEAST_PIXELS and min(height, width) >= _LEAST_SIDE
        self.transform = transform
        kind = (source.series, picture.planes[0].shape, picture.colour, transform)
        self.scene, self.series, self.kind = self.scene + (kind != self.kind), source.series, kind

        def read() -> Picture:
            return (
                source.picture() if transform == Transform() else transform.apply(Planes.of(source.picture())).picture()
            )

        return StreamFrame(
            source=source,
            transform=transform,
            number=number,
            scene=self.scene,
            read=read,
            is_left_alone=self.clip.sigma is None and not is_measurable,
        )

    def loaded(self, frame: StreamFrame, backend: TorchBackend, space: Space, *, maps_noise: bool) -> StreamFrame:
        if frame.found:
            # The original is sent only if the transform asks for it.
            frame.load, source = backend.upload(frame.read, stored_form), frame.source
            frame.load_original = lambda: backend.upload(source.picture, stored_form)()
        else:
            upload, transform = backend.upload(frame.source.picture, self.stored_form), frame.transform
            frame.load, frame.load_original = lambda: transform.apply(upload()), upload
        planes = frame.load()
        frame.packed, frame.size, frame.colour = pack_planes(planes, space), planes.size, planes.colour
        is_420 = planes.colour == "yuv" and planes.groups[1].shape[2:] == frame.packed.shape[2:]
        frame.is_packed_whole = space != "rgb" and (is_420 or planes.colour in ("grey", "bayer"))
        frame.guide = guide_of(half_luma(frame.packed, space))
        frame.thumbnail = thumbnail_of(frame.guide)
        seen = as_yuv420(frame.packed, space)
        frame.is_flat = backend.link.fetch((seen.amax(dim=(0, 2, 3)) - seen.amin(dim=(0, 2, 3))) < _FLAT)
        frame.detail = list(map(backend.link.fetch, finest_detail(seen))) if maps_noise else []
        return frame
