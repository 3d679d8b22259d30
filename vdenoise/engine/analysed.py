"""A frame as the network gets it, for the work that is done in NumPy: MF2F, `analyze`, and the older estimators."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from vdenoise.engine.frames import StreamFrame
from vdenoise.media.picture import Array
from vdenoise.media.spaces import Space, has_mean_luma
from vdenoise.noise.profile import NoiseProfile
from vdenoise.tensors.packing import as_yuv420, half_luma


def _on_host(tensor: Tensor) -> Array:
    return tensor[0].cpu().numpy()


@dataclass(frozen=True)
class AnalysedFrame:
    """Each array is copied from the device when it is first asked for."""

    stream: StreamFrame
    space: Space

    @property
    def scene(self) -> int:
        return self.stream.scene

    @property
    def count(self) -> int:
        """How many of the caller's frames show this picture."""
        return 1 + len(self.stream.repeats)

    @property
    def mean_luma(self) -> bool:
        return has_mean_luma(self.stream.colour, self.space)

    @property
    def profile(self) -> NoiseProfile:
        return self.stream.noise.profile

    @property
    def noise(self) -> Array:
        return self.stream.noise.fetched()[0]  # type: ignore[no-any-return]

    @cached_property
    def packed(self) -> Array:
        return _on_host(self.stream.packed)

    @property
    def yuv420(self) -> Array:
        return _on_host(as_yuv420(self.stream.packed, self.space))

    @property
    def half_luma(self) -> Array:
        return _on_host(half_luma(self.stream.packed, self.space)[:, 0])

    @cached_property
    def guide(self) -> Array:
        return _on_host(self.stream.guide[:, 0].byte())

    @property
    def to_previous(self) -> Array | None:
        """(h, w, 2)."""
        flow = self.stream.to_previous
        return None if flow is None else _on_host(flow.permute(0, 2, 3, 1).contiguous())
