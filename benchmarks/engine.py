"""The default model through the engine: memory, tiles, cuts, and stability over a long scene."""

from __future__ import annotations

import os
import subprocess
from pathlib import Path

import numpy as np

from benchmarks.common import COMMAND, Clips, centre, engine, main, report
from benchmarks.files import ffmpeg, mean_psnr, write_lossless
from vdenoise.bench.metrics import psnr
from vdenoise.data.degradations import degradation

CAMERA = degradation("camera")


def memory(clips: Clips, folder: Path) -> None:
    """The peak resident size of the whole command, with its default encoder."""
    clean = write_lossless(folder / "clean.mkv", next(iter(clips.values())))
    for size, frames in (("1920x1080", 32), ("1920x1080", 320), ("3840x2160", 24)):
        noisy = ("-vf", f"scale={size},noise=alls=8:allf=t", "-preset", "ultrafast", "-crf", 18, "-y")
        ffmpeg("-stream_loop", -1, "-i", clean, "-frames:v", frames, *noisy, folder / "in.mp4")
        process = subprocess.Popen([*COMMAND, "run", folder / "in.mp4", folder / "out.mp4", "-y", "--quiet"])
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"the run at {size} failed.")
        report(f"peak memory, {frames} frames of {size}", f"{usage.ru_maxrss / 1024:.0f} MB")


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
    main(memory, tiles, cuts, still)
