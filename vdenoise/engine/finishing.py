"""Put a network's result back into the picture, and round it.

Only the *change* travels back through the colour conversion, so nothing else about the picture can shift.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from fractions import Fraction

import torch
from torch import Tensor

from vdenoise.engine.backends.torch_backend import TorchBackend
from vdenoise.engine.brightness import without_drift
from vdenoise.engine.frames import Denoised, StreamFrame
from vdenoise.engine.motion import MOST_IN_A_ROW
from vdenoise.engine.network import Inferred
from vdenoise.engine.rounding import dithered, with_bars_of
from vdenoise.engine.steady import SteadyDetail
from vdenoise.engine.strength import Strength, strengthened
from vdenoise.media.picture import Picture
from vdenoise.media.samples import FLOATS, Rounding, Samples
from vdenoise.media.spaces import has_mean_luma
from vdenoise.models.processing import BRIGHTNESS_HOLD, DRIFT_LIMIT, STEADY_DETAIL
from vdenoise.noise.profile import NoiseProfile, chroma_sigma, luma_sigma
from vdenoise.stages import Stage
from vdenoise.tensors.filters import box, percentile, resample
from vdenoise.tensors.packing import Planes, mean_luma_part, rgb_of, split

_NO_POWER = (0.02 / 255) ** 2


class Finishing(Stage[Inferred, Callable[[], Denoised]]):
    """Each result is on its way to the host, and is there once it is called."""

    gathers = Fraction(1, MOST_IN_A_ROW)

    def __init__(self, backend: TorchBackend, strength: Strength, rounding: Rounding | None) -> None:
        self.backend, self.strength, self.rounding = backend, strength, rounding
        self.space, self.stages = backend.network.spec.space, backend.network.processing.finishing
        self.steady = SteadyDetail()

    def push(self, inferred: Inferred) -> Iterator[Callable[[], Denoised]]:
        frame, result = inferred.frame, inferred.result
        if STEADY_DETAIL in self.stages:
            sigma, starts_scene = frame.noise.profile.luma, frame.to_previous is None
            result = self.steady.restored(frame.packed, result, inferred.glimpse(), sigma, starts_scene=starts_scene)
        change = torch.zeros_like(result) if frame.is_left_alone else result - frame.packed
        some = change[..., ::4, :]
        size, count = self.backend.link.fetch(torch.linalg.vector_norm(some)), some.numel()
        # A blank frame has no noise, and must not take on the network's rounding.
        changes = None if frame.is_left_alone or frame.is_flat().all() else self._changes(frame, change)
        for shown in (frame, *frame.repeats):
            planes = self._unpacked(frame) if shown is frame and frame.is_packed_whole else shown.load()
            given = shown.source.picture
            rounding = self.rounding or (Rounding(given.levels) if isinstance(given, Samples) else FLOATS)
            if changes:
                planes = with_bars_of(planes, self._changed(planes, frame, *changes))
                planes = dithered(planes, changes[0], rounding, frame.transform.gain) if rounding.levels else planes
            picture = self.backend.download(frame.transform.invert(planes, shown.load_original), rounding.levels)
            yield _delivery(shown, inferred, picture, lambda: float(size()) / math.sqrt(count))

    def _unpacked(self, frame: StreamFrame) -> Planes:
        return Planes(split(frame.packed, self.space, frame.size)[: 2 if frame.colour == "yuv" else 1], frame.colour)

    def _changes(self, frame: StreamFrame, change: Tensor) -> list[Tensor]:
        """The change to luma, and to chroma at the resolution of the space, with what a strength above 1 adds."""
        (luma, chroma), strength, levels = split(change, self.space, frame.size), self.strength, frame.noise.levels
        # Neighbouring samples of a mosaic differ in colour, so no filter may mix them.
        if max(strength.luma, strength.chroma) > 1 and self.space != "bayer":
            noisy_luma, noisy_chroma = split(frame.packed, self.space, frame.size)
            if strength.luma > 1:
                luma = strengthened(noisy_luma, luma, luma_sigma(levels[0]), strength.luma)
            if strength.chroma > 1:
                chroma = strengthened(noisy_chroma, chroma, chroma_sigma(levels[0]), strength.chroma)
        if BRIGHTNESS_HOLD in self.stages or DRIFT_LIMIT in self.stages:
            return without_drift(luma, chroma, levels, allows_for_blotches=DRIFT_LIMIT in self.stages)
        return [luma, chroma]

    def _changed(self, planes: Planes, frame: StreamFrame, luma: Tensor, chroma: Tensor) -> Planes:
        luma_share = min(1, self.strength.luma) * (1 - self.strength.keep_grain)
        chroma_share = min(1, self.strength.chroma)
        if planes.colour in ("grey", "bayer"):
            return Planes((planes.groups[0].add(luma, alpha=luma_share),), planes.colour)
        shape = planes.groups[-1].shape[2:]
        is_finer, chroma = shape[0] > chroma.shape[2] or shape[1] > chroma.shape[3], resample(chroma, shape)
        if frame.is_flat()[4:].all():
            # Footage without colour must not gain any.
            chroma_share = 0
        elif is_finer:
            detail = planes.as_yuv().groups[1] - resample(frame.packed[:, 4:], shape)
            noise = _noise_in(detail, frame.noise.profile.chroma * max(1, self.strength.chroma))
            chroma = chroma - noise
            if has_mean_luma(planes.colour, self.space):
                # This part of the luma's noise cancelled in packing, so the network never saw it.
                luma = luma + mean_luma_part(noise)
        if planes.colour == "rgb":
            return Planes((planes.groups[0] + rgb_of(luma * luma_share, chroma * chroma_share),), "rgb")
        own_luma, own_chroma = planes.groups
        return Planes((own_luma.add(luma, alpha=luma_share), own_chroma.add(chroma, alpha=chroma_share)), "yuv")


def _noise_in(detail: Tensor, chroma_noise: float) -> Tensor:
    """The noisy part of chroma detail finer than 4:2:0, by a local Wiener filter that keeps sharp colour edges."""
    power = box(detail.square(), 7)
    some = power[..., ::4, ::4]
    # Bars, or the ground around a cut-out, say nothing about the noise of the footage.
    floor = percentile(some, 40, some > _NO_POWER).clamp_(max=(2.5 * chroma_noise) ** 2)[..., None]
    return detail * (2 * floor / power.add_(1e-20)).clamp_(max=1).square_()


def _delivery(
    shown: StreamFrame, inferred: Inferred, picture: Callable[[], Callable[[], Picture]], change: Callable[[], float]
) -> Callable[[], Denoised]:
    """It holds none of the frame's tensors, which are freed while it waits."""
    source, number, found, gain = shown.source, shown.number, shown.found, shown.transform.gain
    repaired = shown.repaired()
    scene, noise, maps = inferred.frame.scene, inferred.frame.noise, inferred.maps

    def delivered() -> Denoised:
        levels, profile = noise.fetched()[0] / gain, NoiseProfile(noise.profile.bands / gain)
        by_products = {name: parcel() for name, parcel in maps.items()}
        return Denoised(source, picture(), number, scene, found, repaired, levels, profile, change(), by_products)

    return delivered
