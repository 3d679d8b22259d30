"""V-BM3D, the strongest of the classical filters, on the clips of `benchmarks.quality`.

It needs `pip install vapoursynth==78 vapoursynth-bm3dcpu`. VapourSynth 81 no longer loads that plugin.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import vapoursynth as vs

from benchmarks.common import Clips, main, report
from benchmarks.files import mean_psnr
from benchmarks.quality import noisy_clips
from vdenoise.data.pairs import Degraded
from vdenoise.media.picture import Picture

_SIGMAS = (2, 3, 4.5, 6.5, 9, 13, 18, 25, 35, 50)
_CHROMA_SHARE = 0.75


def _denoised(pictures: list[Picture], sigma: float) -> list[Picture]:
    """Both of its passes, over two frames on either side."""
    height, width = pictures[0].size
    blank = vs.core.std.BlankClip(width=width, height=height, format=vs.YUV420PS, length=len(pictures))

    def with_picture(n: int, f: vs.VideoFrame) -> vs.VideoFrame:
        frame = f.copy()
        for index, plane in enumerate(pictures[n].planes):
            np.copyto(np.asarray(frame[index]), plane)
        return frame

    noisy = blank.std.ModifyFrame(blank, with_picture)
    settings = {"sigma": [sigma, sigma * _CHROMA_SHARE], "radius": 2, "block_step": 4}
    result = vs.core.bm3dcpu.BM3Dv2(noisy, ref=vs.core.bm3dcpu.BM3Dv2(noisy, **settings), **settings)
    return [Picture(tuple(np.array(frame[index]) for index in range(3)), "yuv") for frame in result.frames()]


def _best(pair: Degraded) -> float:
    """The sigma climbs for as long as the result comes closer to the clean clip, which no user could do."""
    best = 0.0
    for sigma in _SIGMAS:
        if (psnr := mean_psnr(_denoised(pair.noisy, sigma), pair.clean)) < best:
            break
        best = psnr
    return best


def tuned(clips: Clips, folder: Path) -> None:
    for noise, pairs in noisy_clips(clips).items():
        report(noise, f"{np.mean([_best(pair) for pair in pairs]):.2f} dB")


if __name__ == "__main__":
    main(tuned)
