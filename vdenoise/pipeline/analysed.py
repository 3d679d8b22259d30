"""A frame as the network gets it, for the work that is done in NumPy: MF2F and `analyze`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from vdenoise.media.picture import Array
from vdenoise.media.spaces import Space, has_mean_luma
from vdenoise.motion.flow import guide
from vdenoise.noise.profile import NoiseProfile
from vdenoise.pipeline.frames import MeasuredFrame, SourceFrame
from vdenoise.tensors.packing import as_yuv420, half_luma


def _on_host(tensor: Tensor) -> Array:
    return tensor[0].cpu().numpy()


@dataclass(frozen=True)
class AnalysedFrame:
    """Each array is copied from the device when it is first asked for."""

    measured: MeasuredFrame
    space: Space

    @property
    def source(self) -> SourceFrame:
        return self.measured.frame.source

    @property
    def scene(self) -> int:
        return self.measured.frame.scene

    @property
    def count(self) -> int:
        """How many of the caller's frames show this picture."""
        return len(self.measured.frame.shown)

    @property
    def mean_luma(self) -> bool:
        return has_mean_luma(self.measured.frame.pixels.colour, self.space)

    @property
    def profile(self) -> NoiseProfile:
        return self.measured.noise.profile

    @property
    def noise(self) -> Array:
        return np.asarray(self.measured.noise.download.wait()[0])

    @cached_property
    def packed(self) -> Array:
        return _on_host(self.measured.frame.pixels.packed)

    @property
    def yuv420(self) -> Array:
        return _on_host(as_yuv420(self.measured.frame.pixels.packed, self.space))

    @property
    def half_luma(self) -> Array:
        return _on_host(half_luma(self.measured.frame.pixels.packed, self.space)[:, 0])

    @cached_property
    def guide(self) -> Array:
        return guide(self.half_luma)

    @property
    def to_previous(self) -> Array | None:
        """(h, w, 2)."""
        flow = self.measured.frame.to_previous
        return None if flow is None else _on_host(flow.permute(0, 2, 3, 1).contiguous())
