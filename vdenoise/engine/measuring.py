"""Give each frame of a stream its noise levels, by the method that a model was trained with."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain, groupby, islice, pairwise

import numpy as np

from vdenoise.engine.analysis import MEASURE_EVERY, AnalysedFrame, Item
from vdenoise.media.picture import Array, Picture
from vdenoise.media.spaces import Space, as_yuv, pack
from vdenoise.models.base import NoiseMethod
from vdenoise.motion.cuts import is_repeat
from vdenoise.motion.flow import resize_flow
from vdenoise.noise.eigenvalue import eigenvalue_sigma
from vdenoise.noise.measure import Blocks, measure_blocks
from vdenoise.noise.profile import NoiseProfile
from vdenoise.noise.tracker import NoiseTracker
from vdenoise.weights.noise_map import noise_estimator

_FRAMES_MEASURED = 5


def measure_noise(
    frames: Iterable[AnalysedFrame[Item]], space: Space, method: NoiseMethod
) -> Iterator[AnalysedFrame[Item]]:
    if method != "map":
        return _with_profiles(frames, space, method)
    scenes = groupby(frames, key=lambda frame: frame.scene)
    return (frame for _, scene in scenes for frame in _with_maps(scene, space))


def as_yuv420(packed: Array, space: Space) -> Array:
    """Noise is measured in one space, whichever a model works in."""
    return packed if space == "yuv420" else pack(as_yuv(Picture(tuple(packed), "rgb")), "yuv420")


def _with_maps(scene: Iterator[AnalysedFrame[Item]], space: Space) -> Iterator[AnalysedFrame[Item]]:
    """Each frame is compared with the one before it, and the first with the second."""
    tracker, first, second = NoiseTracker(noise_estimator()), next(scene), next(scene, None)
    previous = as_yuv420(first.packed, space)
    if second is None:
        first.noise = tracker.update(first.number, previous)
        yield first
        return
    assert second.to_previous is not None
    onward = -second.to_previous if second.from_previous is None else second.from_previous
    first.noise = tracker.update(first.number, previous, as_yuv420(second.packed, space), onward)
    yield first
    for frame in chain([second], scene):
        current = as_yuv420(frame.packed, space)
        frame.noise, previous = tracker.update(frame.number, current, previous, frame.to_previous), current
        yield frame


def _with_profiles(
    frames: Iterable[AnalysedFrame[Item]], space: Space, method: NoiseMethod
) -> Iterator[AnalysedFrame[Item]]:
    """One profile for each period of a scene, measured on its first few frames."""
    for _, period in groupby(frames, key=lambda frame: (frame.scene, frame.number // MEASURE_EVERY)):
        head = list(islice(period, _FRAMES_MEASURED))
        if method == "eigenvalue":
            profile = NoiseProfile.white(eigenvalue_sigma(head[0].packed))
        else:
            profile = _measure_run(head, space).profile()
        for frame in chain((head.pop(0) for _ in range(len(head))), period):
            frame.noise = profile.as_map()
            yield frame


def measure_clip(frames: Array, to_previous: Array, space: Space, method: NoiseMethod, *, alone: bool) -> Array:
    """The (T, bands, rows, columns) levels of a training clip, whose flows are (T - 1, 2, h, w).

    With `alone`, each frame is measured as a still.
    """
    half = as_yuv420(frames[0].astype(np.float32), space).shape[1:]
    flows = [None, *(resize_flow(np.ascontiguousarray(f.transpose(1, 2, 0), np.float32), half) for f in to_previous)]
    clip = [
        AnalysedFrame([None], t, t if alone else 0, frame.astype(np.float32), np.zeros(0), to_previous=flow)
        for t, (frame, flow) in enumerate(zip(frames, flows, strict=True))
    ]
    return np.stack([frame.noise for frame in measure_noise(clip, space, method)])


def _measure_run(frames: list[AnalysedFrame[Item]], space: Space) -> Blocks:
    """Measure consecutive frames of one scene."""
    packed = [as_yuv420(frame.packed, space) for frame in frames]
    pairs = [
        (current, previous, frame.to_previous)
        for (previous, current), frame in zip(pairwise(packed), frames[1:], strict=True)
        if frame.to_previous is not None and not is_repeat(current, previous)
    ]
    if not pairs:
        return measure_blocks(packed[0])
    # A large frame has blocks to spare, so each pair measures another strip of it.
    strips = 1 if packed[0][0].size < 100_000 else max(d for d in (1, 2, 4) if len(pairs) % d == 0)
    edges = np.linspace(0, packed[0].shape[1], strips + 1).astype(int)
    rows = [slice(edges[index % strips], edges[index % strips + 1]) for index in range(len(pairs))]
    parts = [measure_blocks(a[:, r], b[:, r], flow[r]) for (a, b, flow), r in zip(pairs, rows, strict=True)]
    # A frame that was repeated and then compressed changes far less than its own grain suggests.
    changes = [(bands[0] + 1e-4) / (bands[5] + 1e-4) for bands in (part.profile().bands for part in parts)]
    least = 0.4 * min(1, max(changes))
    return Blocks.pooled([part for part, change in zip(parts, changes, strict=True) if change >= least])
