"""Find footage in a folder, for training and for benchmarks: videos, folders of frames, pairs of them, and CRVD."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, islice
from pathlib import Path

import numpy as np

from vdenoise.errors import VdenoiseError
from vdenoise.files import visible_files
from vdenoise.media.images import files as images
from vdenoise.media.picture import Array
from vdenoise.media.raw.reader import Sensor
from vdenoise.media.spaces import to_rgb
from vdenoise.media.video.reader import VideoReader

_SUFFIXES = (
    "264 265 3gp asf avi dv flv gif h264 h265 hevc m2t m2ts m2v m4v mkv mov mp4 mpeg mpg mts mxf nut ogv ps qt ts vob "
    "webm wmv y4m"
)
VIDEOS = frozenset(f".{suffix}" for suffix in _SUFFIXES.split())
_CLEAN = ("clean", "gt")
_DEGRADED = ("degraded", "noisy", "rain_haze", "rain", "hazy", "input")

CRVD_SENSOR = Sensor("GBRG", (240,) * 4, 4095)
CRVD_NOISE = {
    1600: (3.513262, 11.917691),
    3200: (6.955588, 38.117816),
    6400: (13.486051, 130.818508),
    12800: (26.585953, 484.539790),
    25600: (52.032536, 1819.818657),
}
"""For each ISO, a and b of the variance a (x - 240) + b, in raw units."""


def read_rgb(path: Path) -> Array:
    """An image file as (H, W, 3) floats."""
    return to_rgb(images.read_image(path)[0].picture())


@dataclass(frozen=True)
class ClipFiles:
    """A video, or images in order."""

    name: str
    files: tuple[Path, ...]

    @property
    def is_video(self) -> bool:
        return self.files[0].suffix.lower() in VIDEOS

    @cached_property
    def _video(self) -> tuple[VideoReader, list[int]]:
        reader = VideoReader(self.files[0])
        return reader, reader.timeline()

    def __len__(self) -> int:
        return len(self._video[1] if self.is_video else self.files)

    def read(self, first: int, count: int) -> Array:
        """Up to `count` frames as (T, H, W, 3) floats in 0..1."""
        if self.is_video:
            reader, times = self._video
            return np.stack(
                [to_rgb(f.picture()).clip(0, 1) for f in islice(reader.frames(times[first] if first else None), count)]
            )
        files = self.files[first : first + count]
        frames = [read_rgb(file) for file in files]
        for file, frame in zip(files, frames, strict=True):
            if frame.shape != frames[0].shape:
                raise VdenoiseError(f"{file} has another size than {files[0].name}.")
        return np.stack(frames)

    def read_bayer(self, first: int, count: int) -> Array:
        """CRVD's frames as (T, H, W) RGGB mosaics, black at 0 and white at 1."""
        pictures = (CRVD_SENSOR.to_picture(images.read_samples(f)[..., 0]) for f in self.files[first : first + count])
        return np.stack([picture.planes[0] for picture in pictures])


@dataclass(frozen=True)
class ClipPair:
    """Clean footage, with its degraded twin if it has one. `iso` is set for CRVD."""

    clean: ClipFiles
    degraded: ClipFiles | None = None
    iso: int | None = None


def find_clips(folder: Path) -> list[ClipFiles]:
    """Each video under `folder`, and each folder of images."""

    def name(path: Path) -> str:
        return path.relative_to(folder).as_posix() if path != folder else folder.resolve().name

    videos = [ClipFiles(name(file.with_suffix("")), (file,)) for file in visible_files(folder, VIDEOS, deep=True)]
    pictures = sorted(visible_files(folder, images.IMAGE_SUFFIXES, deep=True), key=lambda file: file.parent)
    return videos + [
        ClipFiles(name(parent), tuple(files)) for parent, files in groupby(pictures, key=lambda file: file.parent)
    ]


def find_clip_pairs(folder: Path) -> list[ClipPair]:
    if not folder.is_dir():
        raise VdenoiseError(f"the folder {folder} does not exist.")
    pairs = list(_crvd(folder)) or _pairs(folder) or [ClipPair(clip_files) for clip_files in find_clips(folder)]
    if not pairs:
        raise VdenoiseError(f"{folder} holds no images or videos.")
    return pairs


def _pairs(folder: Path) -> list[ClipPair]:
    inside = {path.name.lower(): path for path in folder.iterdir() if path.is_dir()}
    sides = [next((inside[name] for name in names if name in inside), None) for names in (_CLEAN, _DEGRADED)]
    if sides[0] is None or sides[1] is None:
        return []
    roots = sides[0], sides[1]
    # Frames that lie straight in the two folders are one pair, although the folders' names differ.
    clean, degraded = (
        {"" if r.files[0].parent == root and not r.is_video else r.name: r for r in find_clips(root)} for root in roots
    )
    for name in sorted(clean.keys() ^ degraded.keys()):
        has, lacks = roots if name in clean else roots[::-1]
        raise VdenoiseError(f"{has / name} has no match in {lacks}.")
    for name, clip_files in clean.items():
        if len(clip_files) != len(degraded[name]):
            raise VdenoiseError(
                f"{roots[0] / name} has {len(clip_files)} frames, but {roots[1] / name} has {len(degraded[name])}."
            )
        if clip_files.read(0, 1).shape != degraded[name].read(0, 1).shape:
            raise VdenoiseError(f"{clip_files.files[0]} and {degraded[name].files[0]} differ in size.")
    return [ClipPair(clip_files, degraded[name]) for name, clip_files in clean.items()]


def _crvd(folder: Path) -> Iterator[ClipPair]:
    """Take 0 of each scene and ISO that has references, in the released layout or RViDeNet's flatter one."""
    found: dict[tuple[int, int], dict[str, list[Path]]] = {}
    for file in visible_files(folder, images.TIFF, deep=True):
        pattern = r"scene(\d+)/ISO(\d+)/frame\d+_(noisy0|clean_and_slightly_denoised)\.tiff$"
        if (match := re.search(pattern, file.absolute().as_posix())) and int(match[2]) in CRVD_NOISE:
            found.setdefault((int(match[1]), int(match[2])), {"n": [], "c": []})[match[3][0]].append(file)
    for (scene, iso), files in sorted(found.items()):
        if len(files["c"]) != len(files["n"]):
            raise VdenoiseError(
                f"scene{scene}/ISO{iso} has {len(files['n'])} noisy frames and {len(files['c'])} references."
            )
        yield ClipPair(
            ClipFiles(f"scene{scene}", tuple(files["c"])), ClipFiles(f"scene{scene}", tuple(files["n"])), iso
        )
