"""The named data sets: where they come from, and which sequences make them whole."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path

import cv2
import numpy as np

from vdenoise.data.archives import unpack
from vdenoise.data.collection import CRVD_NOISE, ClipFiles, ClipPair, find_clip_pairs
from vdenoise.data.demo_scene import demo_scene
from vdenoise.errors import UsageError, VdenoiseError
from vdenoise.files import atomic, cache_folder, remove
from vdenoise.media.picture import Array, to_uint8
from vdenoise.media.spaces import to_rgb
from vdenoise.media.video.reader import VideoReader
from vdenoise.weights.download import Progress, download

PROTOCOL_FRAMES = 85
_MAX_BYTES = 4 * 2**30
_DAVIS = (
    "aerobatics car-race carousel cats-car chamaleon deer giant-slalom girl-dog golf guitar-violin gym helicopter "
    "horsejump-stick hoverboard lock man-bike monkeys-trees mtb-race orchid people-sunset planes-crossing "
    "rollercoaster salsa seasnake skate-jump slackline subway tandem tennis-vest tractor"
)
_DERF = {
    "crowd_run": ("crowd_run_1080p50", 0),
    "park_joy": ("park_joy_1080p50", 200),
    "pedestrian_area": ("pedestrian_area_1080p25", 0),
    "station2": ("station2_1080p25", 0),
    "sunflower": ("sunflower_1080p25", 0),
    "touchdown_pass": ("touchdown_pass_1080p", 100),
    "tractor": ("tractor_1080p25", 0),
}


@dataclass(frozen=True)
class PublishedDataset:
    sequences: tuple[str, ...]
    link: str
    layout: str
    is_direct: bool = True


KNOWN = {
    "set8": PublishedDataset(
        ("tractor", "touchdown", "park_joy", "sunflower", "hypersmooth", "motorbike", "rafting", "snowboard"),
        "https://github.com/JingyunLiang/VRT/releases/download/v0.0/testset_Set8.tar.gz",
        "<sequence>/<number>.png",
    ),
    "davis": PublishedDataset(
        tuple(_DAVIS.split()),
        "https://data.vision.ee.ethz.ch/csergi/share/davis/DAVIS-2017-test-dev-480p.zip",
        "DAVIS/JPEGImages/480p/<sequence>/00000.jpg",
    ),
    "derf": PublishedDataset(
        tuple(_DERF), "https://media.xiph.org/video/derf/y4m/", "<sequence>/rgb/001.png, at 960x540"
    ),
    "crvd": PublishedDataset(
        tuple(f"scene{number}" for number in range(7, 12)),
        "https://drive.google.com/drive/folders/1TZhNrsJ4tmKaU7b9b_9hkJIhwMi9Tfk3",
        "scene<S>/ISO<I>/frame<F>_noisy0.tiff and frame<F>_clean_and_slightly_denoised.tiff",
        is_direct=False,
    ),
}


@dataclass(frozen=True)
class Sequence:
    """`clean` and `degraded` read the first so many frames, as RGB or, with an `iso`, as mosaics."""

    name: str
    clean: Callable[[int], Array]
    degraded: Callable[[int], Array] | None = None
    iso: int | None = None


@dataclass(frozen=True)
class Dataset:
    name: str
    sequences: list[Sequence]
    shortfalls: list[str] = field(default_factory=list)
    """How this copy falls short of the published set."""


def open_dataset(name: str, folder: Path | None = None, progress: Progress | None = None) -> Dataset:
    """`name` is `synthetic`, one of KNOWN, or a folder."""
    if name == "synthetic":
        pans = {"pan": 1.3, "still": 0}
        scenes = (Sequence(key, partial(_synthetic, seed, pan)) for seed, (key, pan) in enumerate(pans.items(), 1))
        return Dataset(name, list(scenes))
    if name not in KNOWN:
        if not (folder or Path(name).is_dir()):
            raise UsageError(
                f"unknown data set '{name}'. Choose from: {', '.join(KNOWN)}, synthetic, or name a folder."
            )
        return Dataset(name, [_sequence(pair.clean.name, pair) for pair in find_clip_pairs(folder or Path(name))])
    known = KNOWN[name]
    folder = folder or _fetch(name, known, progress)
    layout = f"{name} needs the layout {known.layout}, with the sequences {', '.join(known.sequences)}."
    try:
        everything = find_clip_pairs(folder)
    except VdenoiseError as error:
        raise VdenoiseError(f"{error}\n{layout}") from error
    pairs = [pair for pair in everything if "Annotations" not in pair.clean.name and bool(pair.iso) == (name == "crvd")]
    named = [(_known_name(pair.clean, known), pair) for pair in pairs]
    if not (chosen := [(key, pair) for key, pair in named if key]):
        raise VdenoiseError(f"{folder} holds none of the sequences of {name}.\n{layout}")
    found = {key for key, _ in chosen}
    longest = max(len(pair.clean) for _, pair in chosen)
    shortfalls = []
    if len(found) < len(known.sequences):
        shortfalls.append(f"{len(found)} of its {len(known.sequences)} sequences")
    if name == "crvd":
        if len(chosen) < len(CRVD_NOISE) * len(found):
            shortfalls.append("only some of its ISOs")
    elif longest < PROTOCOL_FRAMES:
        shortfalls.append(f"{longest} frames a sequence at most")
    return Dataset(name, [_sequence(key, pair) for key, pair in chosen], shortfalls)


def _synthetic(seed: int, pan: float, frames: int) -> Array:
    return demo_scene(min(frames, 12), (144, 192), seed, pan=pan)


def _known_name(clip_files: ClipFiles, known: PublishedDataset) -> str | None:
    parts = [part for part in clip_files.name.split("/") if part != "rgb"]
    return (
        None
        if not parts or "gray" in parts
        else next((n for n in known.sequences if parts[-1] in (n, f"{n}_pass")), None)
    )


def _sequence(name: str, pair: ClipPair) -> Sequence:
    def reader(clip_files: ClipFiles) -> Callable[[int], Array]:
        return partial(clip_files.read_bayer if pair.iso else clip_files.read, 0)

    return Sequence(name, reader(pair.clean), reader(pair.degraded) if pair.degraded else None, pair.iso)


def _fetch(name: str, known: PublishedDataset, progress: Progress | None) -> Path:
    folder = cache_folder() / "datasets" / name
    advice = f"Get it from {known.link}\nand pass --data-dir with the layout {known.layout}."
    if not (known.is_direct or folder.is_dir()):
        raise VdenoiseError(f"{name} has no direct address. {advice}")
    try:
        if name == "derf":
            _fetch_derf(known.link, folder, progress)
        elif not folder.is_dir():
            archive = download(known.link, folder.with_suffix(".archive"), limit=_MAX_BYTES, progress=progress)
            try:
                unpack(archive, folder, _MAX_BYTES)
            finally:
                remove(archive)
    except VdenoiseError as error:
        raise VdenoiseError(f"{error}\n{advice}") from error
    return folder


def _fetch_derf(base: str, folder: Path, progress: Progress | None) -> None:
    """The MF2F authors' recipe: a hundred frames of each, blurred with sigma 1.2 and decimated by two."""
    for name, (file, first) in _DERF.items():
        if (folder / name).is_dir():
            continue
        video = download(f"{base}{file}.y4m", folder.with_name(f"{file}.y4m"), limit=_MAX_BYTES, progress=progress)
        folder.mkdir(exist_ok=True)
        with atomic(folder / name) as draft:
            (draft / "rgb").mkdir(parents=True)
            for number, frame in enumerate(islice(VideoReader(video).frames(), first, first + 100), first + 1):
                rgb = np.ascontiguousarray(to_rgb(frame.picture()))
                small = cv2.GaussianBlur(rgb, (0, 0), 1.2, borderType=cv2.BORDER_REFLECT)[::2, ::2, ::-1]
                (draft / "rgb" / f"{number:03d}.png").write_bytes(cv2.imencode(".png", to_uint8(small))[1].tobytes())
        remove(video)
