"""How well the grain that an AV1 player adds matches the source's, and how much smaller the file is."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from benchmarks.common import Clips, centre, command, main, report
from benchmarks.files import ffmpeg, write_lossless
from vdenoise.data.synthetic_noise import grain
from vdenoise.media.picture import Array

_SIZE = (288, 512)
_TONES = (0, 85, 160, 256)


def _luma(path: Path, *decoding: str) -> Array:
    samples = np.frombuffer(ffmpeg(*decoding, "-i", path, "-vf", "extractplanes=y", "-f", "rawvideo", "-"), np.uint8)
    return samples.reshape(-1, *_SIZE).astype(np.float32)


def _correlation(noise: Array) -> float:
    return float(np.mean(noise[..., 1:] * noise[..., :-1]) / np.mean(noise**2))


def av1(clips: Clips, folder: Path) -> None:
    for number, (name, clip) in enumerate(clips.items()):
        part = centre(clip, *_SIZE)
        clean = _luma(write_lossless(folder / f"clean{number}.mkv", part))
        source = write_lossless(folder / f"in{number}.mkv", grain(part, 7 / 255, np.random.default_rng(number)))
        encoding = ("--codec", "libaom-av1", "--overwrite")
        noisy_size = command("run", source, output := folder / "out.mkv", "--strength", 0, *encoding)["output_bytes"]
        size = command("run", source, output, "--regrain", 1, *encoding)["output_bytes"]
        decoder = ("-c:v", "libdav1d")
        made = _luma(output, *decoder) - _luma(output, *decoder, "-export_side_data", "film_grain")
        true, tones = _luma(source) - clean, np.digitize(clean, _TONES)
        shares = ", ".join(f"{made[tones == t].std() / true[tones == t].std():.0%}" for t in np.unique(tones))
        coarseness = f"correlation {_correlation(made):.2f} for {_correlation(true):.2f}"
        report(name, f"sigma {shares} from dark to bright, {coarseness}, {size / noisy_size:.0%} of the size")


if __name__ == "__main__":
    main(av1)
