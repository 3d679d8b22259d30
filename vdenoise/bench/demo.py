"""The demo: make a noisy clip, have it denoised, and show and score before and after."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from vdenoise.bench.metrics import psnr
from vdenoise.data.demo_scene import demo_scene
from vdenoise.data.synthetic_noise import camera
from vdenoise.files import atomic, check_output
from vdenoise.media.picture import Array, Picture, to_uint8
from vdenoise.media.spaces import to_rgb
from vdenoise.media.video.encoders import EncoderChoice
from vdenoise.media.video.reader import VideoReader
from vdenoise.media.video.writer import write_rgb_video

_SIZE_PIXELS = (360, 480)
_SHOT_NOISE = 0.012
_READ_NOISE = 0.02


@dataclass(frozen=True)
class Demo:
    """The demo's files are its own, so a second demo replaces them."""

    folder: Path
    clean: Array

    @classmethod
    def begin(cls, folder: Path, frames: int) -> Demo:
        """Write `noisy`."""
        folder.mkdir(parents=True, exist_ok=True)
        demo = cls(folder, demo_scene(frames, _SIZE_PIXELS))
        check_output(demo.noisy, overwrite=True)
        noisy = camera(demo.clean, _SHOT_NOISE, _READ_NOISE, np.random.default_rng(0))
        write_rgb_video(demo.noisy, noisy, EncoderChoice(crf=12))
        return demo

    @property
    def noisy(self) -> Path:
        return self.folder / "noisy.mp4"

    @property
    def denoised(self) -> Path:
        return self.folder / "denoised.mp4"

    @property
    def files(self) -> list[Path]:
        return [self.noisy, self.denoised, self.folder / "before-after.mp4", self.folder / "before-after.png"]

    def compare(self) -> tuple[float, float]:
        """Once `denoised` is there, write the two side by side. Returns the PSNR before and after."""
        video, image = self.files[2:]
        before, after = _read(self.noisy), _read(self.denoised)
        pairs = [np.hstack([_label(a, "before"), _label(b, "after")]) for a, b in zip(before, after, strict=True)]
        write_rgb_video(video, pairs)
        with atomic(image) as partial:
            partial.write_bytes(cv2.imencode(".png", to_uint8(pairs[len(pairs) // 2])[..., ::-1])[1].tobytes())
        return self._score(before), self._score(after)

    def _score(self, frames: list[Array]) -> float:
        pairs = zip(frames, self.clean, strict=True)
        return float(np.mean([psnr(Picture.from_rgb(frame), Picture.from_rgb(clean)) for frame, clean in pairs]))


def _read(path: Path) -> list[Array]:
    return [to_rgb(frame.picture()).clip(0, 1) for frame in VideoReader(path).frames()]


def _label(frame: Array, text: str) -> Array:
    canvas = np.ascontiguousarray(to_uint8(frame))
    cv2.rectangle(canvas, (0, 0), (84, 28), (0, 0, 0), -1)
    cv2.putText(canvas, text, (8, 20), cv2.FONT_HERSHEY_SIMPLEX, 0.6, (255, 255, 255), 1, cv2.LINE_AA)
    return canvas.astype(np.float32) / 255
