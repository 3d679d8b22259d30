"""The default model through the engine: tiles, cuts, and stability over a long scene."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from benchmarks.common import Clips, centre, engine, main, report
from benchmarks.files import mean_psnr
from vdenoise.bench.metrics import psnr
from vdenoise.data.degradations import degradation

CAMERA = degradation("camera")


def tiles(clips: Clips, folder: Path) -> None:
    for name, clean in clips.items():
        noisy = CAMERA(clean[:8], np.random.default_rng(0)).noisy
        tiled, whole = (engine(tile=tile).denoise_pictures(noisy) for tile in (256, None))
        report(f"--tile 256 against whole frames, {name}", f"{mean_psnr(tiled, whole):.1f} dB")


def cuts(clips: Clips, folder: Path) -> None:
    first, *_, second = clips.values()
    before = degradation("gaussian:25")(first[:6], np.random.default_rng(0))
    after = degradation("gaussian:8")(second[:8], np.random.default_rng(1))
    following = list(engine().denoise_pictures(before.noisy + after.noisy))[6:]
    alone = engine().denoise_pictures(after.noisy)
    gaps = [psnr(a, clean) - psnr(b, clean) for a, b, clean in zip(following, alone, after.clean, strict=True)]
    report("frames after a cut against the same frames alone", f"{min(gaps):+.3f} dB at worst")


def still(clips: Clips, folder: Path) -> None:
    frame, rng = centre(next(iter(clips.values()))[:1], 128, 160), np.random.default_rng(0)
    clean = CAMERA(frame, rng).clean[0]
    results = list(engine().denoise_pictures(CAMERA(frame, rng).noisy[0] for _ in range(2000)))
    for first in (50, 950, 1900):
        part = results[first : first + 100]
        shifts = np.mean([[(a - b).mean() for a, b in zip(r.planes, clean.planes, strict=True)] for r in part], axis=0)
        figure = f"{mean_psnr(part, [clean] * 100):.2f} dB, Y, U and V off by {np.round(shifts * 255.0, 2)} of 255"
        report(f"a still scene, 100 frames from {first}", figure)


if __name__ == "__main__":
    main(tiles, cuts, still)
