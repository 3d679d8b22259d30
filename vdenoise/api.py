"""The Python interface. Importing it is quick: torch is loaded by the first call."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from vdenoise.errors import Notify, UsageError
from vdenoise.jobs.options import Options, Report

if TYPE_CHECKING:
    from vdenoise.media.picture import Array


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def denoise_file(
    source: str | PathLike[str],
    output: str | PathLike[str],
    options: Options | None = None,
    *,
    on_progress: Callable[[int, int | None], None] | None = None,
    on_notice: Notify = _warn,
) -> Report:
    """What `vdenoise run` does for one video, image sequence or raw burst.

    `on_progress` gets the frames done and, if it is known, their total. Raises `VdenoiseError` for any
    expected failure, after which `output` is as it was.
    """
    from vdenoise.jobs.run import Runner

    return Runner(options or Options(), on_notice).run(Path(source), Path(output), on_progress)


def denoise_frames(
    frames: Iterable[Array], options: Options | None = None, *, on_notice: Notify = _warn
) -> Iterator[Array]:
    """Denoise (H, W, 3) RGB or (H, W) grey arrays lazily, in bounded memory.

    Arrays are uint8, uint16, or floats in 0..1. Each result has the shape and type of its frame.
    """
    import numpy as np

    from vdenoise.jobs.loading import make_engine
    from vdenoise.media.picture import Picture

    def peak(array: Array) -> int:
        return 1 if array.dtype.kind == "f" else 2 ** (8 * array.itemsize) - 1

    def checked(frame: Array) -> Array:
        array = np.array(frame)  # A copy, since callers often refill one buffer.
        if array.ndim < 2 or array.shape[2:] not in ((), (3,)) or not array.size:
            raise UsageError(f"a frame must have the shape (H, W, 3) or (H, W), not {array.shape}.")
        if array.dtype not in (np.uint8, np.uint16) and not (array.dtype.kind == "f" and np.isfinite(array).all()):
            raise UsageError(f"a frame must hold uint8, uint16 or finite floats, and this one is {array.dtype}.")
        return array

    def read(array: Array) -> Picture:
        values = array.astype(np.float32) / peak(array)
        return Picture.from_rgb(values) if array.ndim == 3 else Picture((values,), "grey")

    def written(picture: Picture, like: Array) -> Array:
        values = picture.interleaved().reshape(like.shape)
        return np.asarray(values if peak(like) == 1 else np.rint(values.clip(0, 1) * peak(like)), like.dtype)

    options = options or Options()
    engine, arrays = make_engine(options, notify=on_notice), map(checked, frames)

    def denoised() -> Iterator[Array]:
        if (first := next(arrays, None)) is None:
            return
        results = engine.denoise(chain([first], arrays), read, sigma=options.unit_sigma, deep=first.itemsize > 1)
        yield from (written(result.picture, result.item) for result in results)

    return denoised()
