"""The VapourSynth filter beside `vdenoise run`. It needs the extra `vapoursynth`."""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
import vapoursynth as vs

from benchmarks.common import COMMAND, Clips, main, report, there_and_back
from benchmarks.files import ffmpeg, write_lossless
from benchmarks.speed import noisy_film, race
from vdenoise.vapoursynth import denoise

_FRAMES = 320


def _as_samples(film: Path) -> Path:
    ffmpeg("-i", film, "-f", "rawvideo", samples := film.with_suffix(".yuv"))
    return samples


def _clip_of(samples: Path, width: int, height: int) -> vs.VideoNode:
    """Of a file of bare 8-bit 4:2:0, which needs no plugin."""
    size = width * height * 3 // 2
    blank = vs.core.std.BlankClip(width=width, height=height, format=vs.YUV420P8, length=samples.stat().st_size // size)

    def read(n: int, f: vs.VideoFrame) -> vs.VideoFrame:
        frame, values = f.copy(), np.fromfile(samples, np.uint8, size, offset=n * size)
        for index, plane in enumerate(np.split(values, [size * 4 // 6, size * 5 // 6])):
            np.asarray(frame[index]).flat = plane
        return frame

    return blank.std.ModifyFrame(blank, read)


def straight_pass(clips: Clips, folder: Path) -> None:
    """Both read and write uncompressed frames."""
    clip = list(clips.values())[-1]
    film, size = noisy_film(clips, folder, _FRAMES), clip.shape[2:0:-1]
    filtering = [sys.executable, "-m", "benchmarks.filter", "--write", _as_samples(film), *size, folder / "filter.yuv"]
    ffmpeg("-i", film, folder / "in.y4m")
    by_run = [*COMMAND, "run", folder / "in.y4m", folder / "out.y4m", "-y", "-q"]
    race({"run": (_FRAMES, by_run), "the filter": (_FRAMES, filtering)})
    period = _as_samples(write_lossless(folder / "clean.mkv", np.stack(there_and_back(clip, 2 * len(clip) - 2))))
    clean = np.fromfile(period, np.uint8).reshape(2 * len(clip) - 2, -1).astype(np.float32)
    for name, result in (("run", _as_samples(folder / "out.y4m")), ("the filter", folder / "filter.yuv")):
        frames = np.memmap(result, np.uint8).reshape(_FRAMES, -1)
        errors = [np.mean(np.square(frame - clean[n % len(clean)])) for n, frame in enumerate(frames)]
        report(name, f"{np.mean(10 * np.log10(255**2 / np.array(errors))):.3f} dB")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--write"]:
        with Path(sys.argv[5]).open("wb") as file:
            denoise(_clip_of(Path(sys.argv[2]), int(sys.argv[3]), int(sys.argv[4]))).output(file)
    else:
        main(straight_pass)
