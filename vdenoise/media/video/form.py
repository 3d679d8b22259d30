"""A stream may change the size, the depth or the colours of its frames on the way. An output has one form."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import av

from vdenoise.media.frames import UNSPECIFIED, VideoInfo, check_size
from vdenoise.media.layout import SUBSAMPLINGS, Layout
from vdenoise.media.pixels import colour_range, layout_of, planar_format
from vdenoise.media.video.filters import filtered

_SAME_SIZE = Fraction(1, 50)
"""Sizes that differ by less than this share, such as 1080 and 1088 rows, count as the same."""


@dataclass(frozen=True)
class Form:
    width: int
    height: int
    pixel_aspect: Fraction
    layout: Layout
    matrix: int
    primaries: int
    transfer: int

    @classmethod
    def of(cls, frame: av.VideoFrame, decoder: av.VideoCodecContext) -> Form:
        aspect = Fraction(decoder.sample_aspect_ratio or 1)
        layout = layout_of(frame.format.name, frame.color_range)
        return cls(frame.width, frame.height, aspect, layout, frame.colorspace, frame.color_primaries, frame.color_trc)

    @property
    def size(self) -> str:
        return f"{self.width}x{self.height}" + (
            f" with pixels of {self.pixel_aspect}" if self.pixel_aspect != 1 else ""
        )


@dataclass(frozen=True)
class Fitting:
    """Brings every frame into the form of `info`. It keeps its shape, with black bars where that is another."""

    info: VideoInfo
    first: Form
    container_aspect: Fraction
    """By how much the container's pixel aspect overrides that in the stream."""

    def _shown_size(self, form: Form) -> tuple[Fraction, Fraction]:
        """In square pixels, with no side made smaller."""
        aspect = form.pixel_aspect * self.container_aspect
        return form.width * max(aspect, Fraction(1)), form.height / min(aspect, Fraction(1))

    def _fitted_size(self, form: Form) -> tuple[int, int]:
        width, height = self._shown_size(form)
        width /= self.info.pixel_aspect or 1
        scale = min(self.info.width / width, self.info.height / height)
        fitted = [
            whole if whole - side < _SAME_SIZE * whole else max(2, round(side / 2) * 2)
            for side, whole in ((width * scale, self.info.width), (height * scale, self.info.height))
        ]
        return fitted[0], fitted[1]

    def size_for(self, forms: list[Form]) -> str:
        """The least size that holds the first frame and all of `forms`."""
        sizes = [self._shown_size(form) for form in (self.first, *forms)]
        return "x".join(str(math.ceil(max(sides) / 2) * 2) for sides in zip(*sizes, strict=True))

    def loss(self, form: Form) -> str | None:
        """The change from the first frame to one of `form`, if that one would lose something by being fitted."""
        first = self.first
        width, height = self._fitted_size(form)
        if min(Fraction(width, form.width), Fraction(height, form.height)) < 1 - _SAME_SIZE and form.size != first.size:
            return f"size from {first.size} to {form.size}"
        steps = zip(SUBSAMPLINGS[form.layout.subsampling], SUBSAMPLINGS[first.layout.subsampling], strict=True)
        gains_colour = first.layout.colour == "grey" != form.layout.colour
        if form.layout.bits > first.layout.bits or gains_colour or any(own < other for own, other in steps):
            return f"pixel format from {planar_format(first.layout)} to {planar_format(form.layout)}"
        for name in ("primaries", "transfer"):
            tags = {getattr(first, name), getattr(form, name)}
            # The tags of standard and of high definition name nearly the same colours.
            if len(tags) > 1 and UNSPECIFIED not in tags and not tags <= {1, 5, 6}:
                return f"colour {name}"
        return None

    def fitted(self, frame: av.VideoFrame, form: Form) -> av.VideoFrame:
        info = self.info
        size = self._fitted_size(form)
        if form.matrix != info.matrix and UNSPECIFIED not in (form.matrix, info.matrix) and info.layout.colour == "yuv":
            ranges = {"src_color_range": colour_range(form.layout), "dst_color_range": colour_range(form.layout)}
            frame = frame.reformat(src_colorspace=form.matrix, dst_colorspace=info.matrix, **ranges)  # type: ignore[arg-type]
        if size == (form.width, form.height) == (info.width, info.height):
            return frame
        scaling = f"scale={size[0]}:{size[1]}:interl={int(bool(info.first_field))}:flags=bicubic"
        # Bars of an odd number of rows would swap the fields.
        padding = f"pad={info.width}:{info.height}:(ow-iw)/2:floor((oh-ih)/8)*4"
        pts, limits = frame.pts, frame.color_range
        (result,) = filtered([frame], info.rate, [scaling, padding])
        result.pts, result.color_range = pts, limits
        return result


def fitting_for(info: VideoInfo, first: Form, size: tuple[int, int] | None) -> Fitting:
    """Into the form of the first frame; or into that form with another `size`, in square pixels."""
    aspect = (info.pixel_aspect or 1) / first.pixel_aspect
    if size:
        check_size("--fit", *size)
        info = replace(info, width=size[0], height=size[1], pixel_aspect=None, crop=None)
    return Fitting(info, first, aspect)
