"""Bursts of DNGs made from clean clips under CRVD's ISO 12800 noise, through the real command."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import rawpy

from benchmarks.common import Clips, command, main, report
from vdenoise.data import synthetic_noise
from vdenoise.data.degradations import crvd_noise
from vdenoise.media.picture import Array
from vdenoise.media.raw.dng import develop, encode_dng
from vdenoise.media.raw.reader import Sensor

BLACK = 240
WHITE = 4095
SENSOR = Sensor("RGGB", (BLACK,) * 4, WHITE, (0.5, 1, 0.6))


def _judged(results: Array, noisy: Array, clean: Array) -> str:
    before, after = (np.mean(np.square(x.astype(float) - clean)) for x in (noisy, results))
    got, wanted = (develop(encode_dng(x[3], SENSOR)).interleaved().mean(axis=(0, 1)) for x in (results, clean))
    cast = np.round((got - wanted).astype(float) * 255, 2)
    return f"{10 * np.log10(before / after):+.2f} dB; developed, R, G and B are off by {cast} of 255"


def bursts(clips: Clips, folder: Path) -> None:
    noise, rng = crvd_noise(12800), np.random.default_rng(0)
    for number, (name, clip) in enumerate(clips.items()):
        linear = synthetic_noise.mosaic(clip[:7] ** 2.2 * np.float32(SENSOR.neutral))
        clean, noisy = (
            (x * (WHITE - BLACK) + BLACK).round().clip(0, WHITE).astype(np.uint16)
            for x in (linear, synthetic_noise.sensor(linear, noise.shot, noise.read, rng))
        )
        (source := folder / f"in{number}").mkdir()
        for index, samples in enumerate(noisy):
            (source / f"{index}.dng").write_bytes(encode_dng(samples, SENSOR))
        for preset in ("balanced", "best"):
            command("run", source, output := folder / f"{preset}{number}", "--preset", preset)
            results = np.stack([rawpy.imread(str(path)).raw_image_visible.copy() for path in sorted(output.iterdir())])
            report(f"{name}, {preset}", _judged(results, noisy, clean))


if __name__ == "__main__":
    main(bursts)
