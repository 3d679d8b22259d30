"""What there is to train on: photos, videos, folders of frames, paired folders or CRVD."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import TypeVar

import cv2
import numpy as np
from numpy.random import Generator

from vdenoise.data.collection import ClipFiles, ClipPair, find_clip_pairs, read_rgb
from vdenoise.data.degradations import WEATHER, crvd_noise, degradation
from vdenoise.data.generated_images import generated_image, sky
from vdenoise.data.pairs import Degraded, as_raw, as_rgb
from vdenoise.data.synthetic_motion import animate
from vdenoise.errors import Notify, VdenoiseError, ignore
from vdenoise.files import natural_key
from vdenoise.media.images.files import read_samples
from vdenoise.media.picture import Array, to_uint8

Item = TypeVar("Item")
_ITEMS_FOR_ONE_HELD_OUT = 20
_PHOTOS_CHECKED_AT_START = 1000
_GENERATED_SHARE = 0.21
_SKY_SHARE = 0.03
"""Of the clips, which show nothing else. Without them the estimator reads a smooth still up to a third too noisy."""


@lru_cache(maxsize=400)
def _photo(path: Path) -> Array:
    photo = np.ascontiguousarray(to_uint8(read_rgb(path)))
    # Large photos are soft and noisy at full size, and slow to warp.
    shrink = min(1, 1536 / max(photo.shape))
    return (
        cv2.resize(photo, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA)
        if min(photo.shape[:2]) > 64
        else photo
    )


def _is_footage(clip_files: ClipFiles) -> bool:
    """Whether a folder's images follow one another, or are unrelated photos."""
    votes = []
    for index in sorted({(len(clip_files) - 1) * k // 5 for k in range(5)}) if len(clip_files) >= 3 else []:
        try:
            a, b = (cv2.resize(frame, (12, 12), interpolation=cv2.INTER_AREA) for frame in clip_files.read(index, 2))
            votes.append(np.abs(a - b).mean() < 0.5 * np.abs(a - a.mean(axis=(0, 1))).mean() + 1e-3)
        except VdenoiseError:
            votes.append(False)
    return sum(votes) > len(votes) / 2


class Footage:
    """Draws clips. One item in twenty is held out for validation, if there is more than one."""

    def __init__(self, folder: Path, noise: str, notify: Notify = ignore) -> None:
        self.folder = folder
        self.notify = notify
        self.degrade = degradation(noise)
        self.unreadable: set[str] = set()
        # CRVD's scenes from 7 on are its test set.
        pairs = [pair for pair in find_clip_pairs(folder) if not pair.iso or int(pair.clean.name[5:]) < 7]
        moving = [bool(pair.degraded) or pair.clean.is_video or _is_footage(pair.clean) for pair in pairs]
        photos = sorted(
            (f for pair, m in zip(pairs, moving, strict=True) if not m for f in pair.clean.files), key=natural_key
        )
        self.photos = [
            photo for index, photo in enumerate(photos) if index >= _PHOTOS_CHECKED_AT_START or self._opens(photo)
        ]
        self.pairs = [pair for pair, m in zip(pairs, moving, strict=True) if m and self._opens(pair)]
        if not (self.photos or self.pairs):
            raise VdenoiseError(f"{folder} holds nothing to train on.")
        self.is_raw = any(pair.iso for pair in self.pairs) or (
            noise == "raw" and not any(s.degraded for s in self.pairs)
        )
        self.is_more_than_noise = noise in WEATHER or any(pair.degraded for pair in self.pairs)
        files = [*self.photos, *(file for pair in self.pairs for file in pair.clean.files)]
        self.identity = [(str(file.relative_to(folder)), file.stat().st_size) for file in files]

    def __getstate__(self) -> dict[str, object]:
        # A worker's notices would have no way to the user.
        return vars(self) | {"notify": ignore}

    def _opens(self, item: Path | ClipPair) -> bool:
        try:
            if isinstance(item, Path):
                read_samples(item) if item.suffix.lower() != ".exr" else read_rgb(item)
            elif item.clean.is_video and len(item.clean) < 2:
                raise VdenoiseError(f"{item.clean.files[0]} has a single frame.")
        except VdenoiseError as error:
            self._skip(error)
            return False
        return True

    def _skip(self, error: VdenoiseError) -> None:
        if str(error) not in self.unreadable:
            self.unreadable.add(str(error))
            self.notify(f"{error} It is skipped.")

    def photo(self, rng: Generator, *, held_out: bool) -> Array:
        """One of the photos, or a generated image, in 8 bits."""
        photos = _share(self.photos, held_out)
        return generated_image(rng) if rng.random() < _GENERATED_SHARE else _photo(photos[rng.integers(len(photos))])

    def draw(self, rng: Generator, frames: int, size: int, *, held_out: bool, scenes: int = 1) -> Degraded:
        """A square clip of side `size`; it is shorter than `frames` only if its footage is.

        Photos give `scenes` squares side by side under one noise. The calm ones then show the noise that the busy
        ones hide, as the sky does in a real frame.
        """
        photos, pairs = _share(self.photos, held_out), _share(self.pairs, held_out)
        for _ in range(100):
            try:
                if pairs and not (photos and rng.random() < 0.5):
                    return self._cut(pairs[rng.integers(len(pairs))], rng, frames, size)
                is_sky = rng.random() < _SKY_SHARE
                pick = partial(sky, rng) if is_sky else partial(self.photo, rng, held_out=held_out)
                return self.degrade(animate(pick, rng, frames, (size, size), scenes), rng)
            except VdenoiseError as error:
                self._skip(error)
        raise VdenoiseError(f"too little of {self.folder} can be read.")

    def _cut(self, pair: ClipPair, rng: Generator, frames: int, size: int) -> Degraded:
        first = int(rng.integers(max(1, len(pair.clean) - frames + 1)))
        sources = [pair.clean, pair.degraded] if pair.degraded else [pair.clean]
        clips = [(clip_files.read_bayer if pair.iso else clip_files.read)(first, frames) for clip_files in sources]
        top, left = (2 * int(rng.integers(max(0, side - size) // 2 + 1)) for side in clips[0].shape[1:3])
        clips = [clip[:, top : top + size, left : left + size] for clip in clips]
        padding = [(0, max(0, 2 - len(clips[0]))), *((0, size - side) for side in clips[0].shape[1:3]), (0, 0)]
        clips = [np.pad(clip, padding[: clip.ndim], mode="reflect") for clip in clips]
        if pair.iso:
            return as_raw(clips[0], clips[1], crvd_noise(pair.iso))
        return as_rgb(clips[0], clips[1]) if pair.degraded else self.degrade(clips[0], rng)


def _share(items: Sequence[Item], held_out: bool) -> list[Item]:
    return [
        item
        for index, item in enumerate(items)
        if len(items) == 1 or (index % _ITEMS_FOR_ONE_HELD_OUT == 0) == held_out
    ]
