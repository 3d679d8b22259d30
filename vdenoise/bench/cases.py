"""A benchmark's inputs: each sequence under each noise."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vdenoise.data.collection import CRVD_SENSOR
from vdenoise.data.datasets import Dataset
from vdenoise.data.degradations import degradation
from vdenoise.data.pairs import Degraded, as_raw, as_rgb
from vdenoise.data.roundtrip import from_i420, stored_i420
from vdenoise.errors import UsageError
from vdenoise.media.picture import Picture
from vdenoise.noise.sensor import estimate_sensor_noise
from vdenoise.noise.stabilise import SensorNoise

PROTOCOL_SIGMAS = (10, 20, 30, 40, 50)


@dataclass(frozen=True)
class Case:
    sequence: str
    noise: str
    pair: Degraded
    """As a network is shown it."""
    sensor_noise: SensorNoise | None = None

    def scored(self, picture: Picture) -> Picture:
        """A picture as the protocol scores it: RGB clipped, video rounded to 8 bits, CRVD truncated to raw units."""
        if self.sensor_noise:
            span = CRVD_SENSOR.white - CRVD_SENSOR.black[0]
            # The margin keeps a reference, which is whole numbers already, from falling to the number below.
            return Picture(
                (np.floor(self.sensor_noise.restore(picture.planes[0]).clip(0, 1) * span + 0.01) / span,), "bayer"
            )
        if picture.colour == "yuv":
            # One code is 1/255 of the peak, as when the files themselves are compared.
            planes = zip(from_i420(stored_i420(picture)).planes, ((219, 16), (224, 128), (224, 128)), strict=True)
            return Picture(tuple((plane * unit + zero) / 255 for plane, (unit, zero) in planes), "yuv")
        return Picture(tuple(plane.clip(0, 1) for plane in picture.planes), picture.colour)


def noise_names(noises: list[str], sigmas: list[float]) -> list[str]:
    """`gaussian` stands for one noise for each sigma, and is what is used if nothing else is asked for."""
    wanted = list(noises)
    if "gaussian" not in noises and (sigmas or not noises):
        wanted.append("gaussian")
    gaussians = [f"gaussian:{sigma:g}" for sigma in sigmas or PROTOCOL_SIGMAS]
    names = [name for noise in wanted for name in (gaussians if noise == "gaussian" else [noise])]
    if "raw" in names:
        raise UsageError("raw noise is benchmarked with --dataset crvd.")
    for name in names:
        degradation(name)
    return names


def cases(dataset: Dataset, noises: list[str], frames: int, seed: int, *, as_video: bool) -> Iterator[Case]:
    """The seed starts anew for each sequence. `as_video` makes every input 8-bit 4:2:0, with its sigma untold."""
    for sequence in dataset.sequences:
        clean = sequence.clean(frames)
        if sequence.iso and sequence.degraded:
            noisy = sequence.degraded(frames)
            noise = estimate_sensor_noise(list(noisy[:3]))
            yield Case(sequence.name, f"ISO{sequence.iso}", as_raw(clean, noisy, noise), noise)
            continue
        for name in ["paired"] if sequence.degraded else noises:
            rng = np.random.default_rng(seed)
            pair = as_rgb(clean, sequence.degraded(frames)) if sequence.degraded else degradation(name)(clean, rng)
            if as_video:
                before, after = ([from_i420(stored_i420(p)) for p in clip] for clip in (pair.clean, pair.noisy))
                pair = Degraded(before, after)
            yield Case(sequence.name, name, pair)
