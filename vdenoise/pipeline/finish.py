"""Put a network's result back into the picture.

Only the *change* travels back through the colour conversion, so nothing else about the picture can shift.
"""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction

import torch
from torch import Tensor

from vdenoise.backends.torch_backend import TorchBackend
from vdenoise.media.spaces import has_mean_luma
from vdenoise.models.base import Denoiser
from vdenoise.models.processing import DRIFT_LIMIT, STEADY_DETAIL
from vdenoise.noise.profile import BANDS, chroma_sigma, luma_sigma
from vdenoise.options import Options
from vdenoise.pipeline.brightness import without_drift
from vdenoise.pipeline.frames import FinishedFrame, InferredFrame, Measurements
from vdenoise.pipeline.repeats import MOST_IN_A_ROW
from vdenoise.pipeline.sharpen import sharpening
from vdenoise.pipeline.steady import SteadyDetail
from vdenoise.pipeline.strength import Dial, shadow_factor
from vdenoise.stages import Stage
from vdenoise.tensors.filters import percentile
from vdenoise.tensors.packing import Planes, half_luma, mean_luma_part, rgb_of, split

_NO_POWER = (0.02 / 255) ** 2
_BRIGHTNESS_CELL = 4
"""In positions of half the picture's size."""


class Finishing(Stage[InferredFrame, FinishedFrame]):
    gathers = Fraction(1, MOST_IN_A_ROW)

    def __init__(self, backend: TorchBackend, model: Denoiser, options: Options) -> None:
        self.backend, self.ops, self.options = backend, backend.ops, options
        self.space, self.stages = model.spec.space, model.processing.finishing
        self.holds_brightness = model.processing.holds_brightness
        self.steady = SteadyDetail(backend.ops)

    def push(self, inferred: InferredFrame) -> Iterator[FinishedFrame]:
        frame, result, noisy = inferred.frame, inferred.result, inferred.frame.pixels.packed
        if STEADY_DETAIL in self.stages:
            sample = inferred.luma_sample.wait()
            sigma = inferred.frame.noise.profile.luma
            result = self.steady.restored(noisy, result, sample, sigma, starts_scene=frame.starts_scene)
        change = torch.zeros_like(result) if frame.source.is_left_alone else result - noisy
        some = change[..., ::8, :]
        size = self.backend.transfers.download(torch.linalg.vector_norm(some) / some.numel() ** 0.5)
        measurements = Measurements(frame.scene, inferred.frame.noise, size, inferred.maps)
        # A blank frame has no noise, and must not take on the network's rounding.
        is_changed = not (frame.source.is_left_alone or frame.pixels.is_flat.wait().all())
        dials = self._dials(result)
        changes = self._changes(inferred, change, dials) if is_changed else None
        for shown in frame.shown:
            planes = shown.planes()
            if changes:
                yield FinishedFrame(
                    shown,
                    planes,
                    self._changed(planes, inferred, changes[0], changes[1], dials),
                    changes[0],
                    measurements,
                )
            else:
                yield FinishedFrame(shown, planes, planes, None, measurements)

    def _dials(self, result: Tensor) -> tuple[Dial, Dial]:
        """For luma and for chroma."""
        options, shadows = self.options, None
        if options.shadow_strength != 1:
            luma = half_luma(result, self.space, self.ops)
            brightness = self.ops.shrink(luma, [max(1, side // _BRIGHTNESS_CELL) for side in luma.shape[2:]])
            shadows = shadow_factor(brightness, options.shadow_strength)
        luma_dial = Dial(self.ops, options.strength, options.coarse_strength, shadows)
        cell = luma_dial.cell if self.space == "rgb" else luma_dial.cell // 2
        return luma_dial, Dial(self.ops, options.colour_strength, options.coarse_strength, shadows, cell)

    def _changes(self, inferred: InferredFrame, change: Tensor, dials: tuple[Dial, Dial]) -> list[Tensor]:
        """The change to luma, and to chroma at the resolution of the space, with what a strength above 1 adds."""
        pixels, levels = inferred.frame.pixels, inferred.frame.noise.levels
        luma, chroma = split(change, self.space, pixels.size, self.ops)
        # Neighbouring samples of a mosaic differ in colour, so no filter may mix them.
        if any(dial.goes_beyond_network for dial in dials) and self.space != "bayer":
            noisy_luma, noisy_chroma = split(pixels.packed, self.space, pixels.size, self.ops)
            bands, size = levels[0], chroma.shape[2:]
            edges = self.ops.shrink(noisy_luma + luma, size) / self.ops.resize_map(
                luma_sigma(bands)[None, None] + 1 / 255, size
            )
            luma = dials[0].strengthened(noisy_luma, luma, luma_sigma(bands), bands[BANDS.index("luma_broad")], None)
            chroma = dials[1].strengthened(
                noisy_chroma, chroma, chroma_sigma(bands), bands[BANDS.index("chroma_broad")], edges
            )
        if self.holds_brightness:
            allowed = levels * max(1, self.options.coarse_strength)
            return without_drift(luma, chroma, allowed, self.ops, allows_for_blotches=DRIFT_LIMIT in self.stages)
        return [luma, chroma]

    def _changed(
        self, planes: Planes, inferred: InferredFrame, luma: Tensor, chroma: Tensor, dials: tuple[Dial, Dial]
    ) -> Planes:
        pixels = inferred.frame.pixels
        if planes.colour in ("grey", "bayer"):
            return Planes((planes.groups[0] + self._final_luma(planes, inferred, luma, dials[0]),), planes.colour)
        shape = planes.groups[-1].shape[2:]
        is_finer = shape[0] > chroma.shape[2] or shape[1] > chroma.shape[3]
        chroma = self.ops.resample(chroma, shape)
        if pixels.is_flat.wait()[4:].all():
            # Footage without colour must not gain any.
            chroma = torch.zeros_like(chroma)
        elif is_finer:
            detail = planes.as_yuv().groups[1] - self.ops.resample(pixels.packed[:, 4:], shape)
            noise = self._noise_in(detail, inferred.frame.noise.profile.chroma)
            chroma = chroma - noise
            if has_mean_luma(planes.colour, self.space):
                # This part of the luma's noise cancelled in packing, so the network never saw it.
                luma = luma + mean_luma_part(noise)
        luma = self._final_luma(planes, inferred, luma, dials[0])
        chroma = dials[1].weakened(chroma)
        if planes.colour == "rgb":
            return Planes((planes.groups[0] + rgb_of(luma, chroma),), "rgb")
        return Planes((planes.groups[0] + luma, planes.groups[1] + chroma), "yuv")

    def _final_luma(self, planes: Planes, inferred: InferredFrame, change: Tensor, dial: Dial) -> Tensor:
        if planes.colour == "bayer":
            return dial.weakened(change) * (1 - self.options.keep_grain)
        final = dial.weakened(change, self.options.keep_grain)
        if not self.options.sharpen:
            return final
        denoised = planes.as_yuv().groups[0] + change
        return final + sharpening(denoised, luma_sigma(inferred.frame.noise.levels[0]), self.options.sharpen, self.ops)

    def _noise_in(self, detail: Tensor, chroma_noise: float) -> Tensor:
        """The noisy part of chroma detail finer than 4:2:0, by a local Wiener filter that keeps sharp colour edges."""
        power = self.ops.box(detail.square(), 7)
        strength = max(1, self.options.colour_strength)
        some = power[..., ::4, ::4]
        # Bars, or the ground around a cut-out, say nothing about the noise of the footage.
        floor = percentile(some, 40, some > _NO_POWER).clamp_(max=(2.5 * chroma_noise * strength) ** 2)[..., None]
        return detail * (2 * strength * floor / power.add_(1e-20)).clamp_(max=1).square_()
