"""What each published method loses when a part is taken out of its bundled weights, with no retraining."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from benchmarks.common import Clips, centre, engine, main, report
from benchmarks.files import mean_psnr
from vdenoise.data.degradations import degradation
from vdenoise.data.pairs import Degraded, as_video
from vdenoise.data.synthetic_noise import gaussian
from vdenoise.media.picture import Array
from vdenoise.models.table import ablated
from vdenoise.pipeline.stream import FramePipeline

_FRAMES = 8
_SIZE = (192, 384)
_JUMP = 56
_SPEED = 48
"""In pixels a frame."""
_PARTS = {
    "stbn": ("srfe", "merge-block", "restorer"),
    "fastdvdnet": ("first-stage",),
    "cascade": ("deformable-alignment", "flow-refinement", "patch-matching"),
    "ivdnet": ("recurrence", "alignment", "noise-map"),
    "ncfl": ("carried-features", "compression", "quantisation", "attention"),
}


def _noisy(clips: list[Array]) -> list[Degraded]:
    """Each clip under white noise of sigma 20, and under camera noise."""
    rng = np.random.default_rng(0)
    white = [as_video(clip, gaussian(clip, 20 / 255, rng)) for clip in clips]
    return white + [degradation("camera")(clip, rng) for clip in clips]


def _compare(name: str, parts: tuple[str, ...], pairs: list[Degraded]) -> None:
    def score(runner: FramePipeline) -> float:
        return float(np.mean([mean_psnr(runner.denoise_pictures(pair.noisy), pair.clean) for pair in pairs]))

    # The ranges of its integers are those of the whole network.
    whole = engine(model=name, precision="float32")
    report(name, f"{(best := score(whole)):.2f} dB")
    for part in parts:
        report(
            f"{name} without {part}", f"{score(FramePipeline(ablated(whole.model, part), whole.device)) - best:+.2f} dB"
        )


def parts(clips: Clips, folder: Path) -> None:
    pairs = _noisy([centre(clip[:_FRAMES], *_SIZE) for clip in clips.values()])
    for name, taken_out in _PARTS.items():
        _compare(name, taken_out, pairs)


def jumping(clips: Clips, folder: Path) -> None:
    """The same crops, from a camera that jumps to and fro by `_JUMP` pixels at every frame."""
    wide = [centre(clip[:_FRAMES], _SIZE[0], _SIZE[1] + _JUMP) for clip in clips.values()]
    shaken = [np.stack([f[:, t % 2 * _JUMP :][:, : _SIZE[1]] for t, f in enumerate(clip)]) for clip in wide]
    _compare("cascade", ("patch-matching",), _noisy(shaken))


def _passing(clip: Array) -> Array:
    height, width = _SIZE
    top, bottom = np.split(centre(clip[:_FRAMES], height, width + (_FRAMES - 1) * _SPEED), 2, axis=1)
    lefts = [t * _SPEED for t in range(_FRAMES)]
    halves = [
        np.stack([frame[:, left : left + width] for frame, left in zip(half, order, strict=True)])
        for half, order in ((top, lefts), (bottom, lefts[::-1]))
    ]
    return np.concatenate(halves, axis=1)


def passing(clips: Clips, folder: Path) -> None:
    """The upper and the lower half move in opposite directions at `_SPEED`, like two trains."""
    _compare("cascade", ("patch-matching",), _noisy([_passing(clip) for clip in clips.values()]))


if __name__ == "__main__":
    main(parts, jumping, passing)
