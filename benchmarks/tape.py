"""Whether to deinterlace and detelecine before denoising or after. Usage: python -m benchmarks.tape CLIPS"""

from __future__ import annotations

from pathlib import Path

import numpy as np

from benchmarks.common import Clips, command, main, report
from vdenoise.bench.metrics import psnr
from vdenoise.media.video.encoders import EncoderChoice
from vdenoise.media.video.ffmpeg import run_ffmpeg
from vdenoise.media.video.reader import VideoReader
from vdenoise.media.video.writer import write_rgb_video

_TAPES = {"--field-rate": "interlace=lowpass=0", "--detelecine": "telecine"}
_NOISE = "noise=alls=12:allf=t,setfield=tff"
_LOSSLESS = ("--codec", "ffv1", "--field-order", "top", "--overwrite")


def order(clips: Clips, folder: Path) -> None:
    clean, tape, between, result = (folder / f"{name}.mkv" for name in ("clean", "tape", "between", "result"))

    def score() -> float:
        pairs = zip(VideoReader(result).frames(), VideoReader(clean).frames(), strict=False)
        return float(np.mean([psnr(ours.picture(), true.picture()) for ours, true in pairs]))

    for option, recording in _TAPES.items():
        before, after = [], []
        for clip in clips.values():
            write_rgb_video(clean, clip, EncoderChoice("ffv1", options={"pix_fmt": "yuv420p"}))
            run_ffmpeg("-i", clean, "-vf", f"{recording},{_NOISE}", "-c:v", "ffv1", tape).check_returncode()
            command("run", tape, result, option, *_LOSSLESS)
            before.append(score())
            command("run", tape, between, *_LOSSLESS)
            command("run", between, result, option, "--strength", 0, *_LOSSLESS)
            after.append(score())
        report(option, f"{np.mean(before):.2f} dB before denoising, and {np.mean(after):.2f} after")


if __name__ == "__main__":
    main(order)
