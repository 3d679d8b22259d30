"""Give an MP4 or MOV the tags and the colour boxes of its source, each where its readers look for it."""

from __future__ import annotations

import struct
from pathlib import Path

from vdenoise.media.frames import Crop
from vdenoise.media.video.mp4 import Box, read_movie, top_level_boxes, write_movie
from vdenoise.media.video.probe import open_input

_TAG_BOXES = (b"udta", b"meta", b"uuid")
_CHAPTERS = b"chpl"
_APPLES_SPATIAL_VIDEO = b"vexu"
_DOLBY_VISION = b"dvvC"
_UTF8 = 1


def _is_mov(path: Path) -> bool:
    if (place := top_level_boxes(path).get(b"ftyp")) is None:
        return True
    with path.open("rb") as file:
        file.seek(place.start + 8)
        return file.read(4) == b"qt  "


def _video_entry(movie: Box | None, number: int) -> Box | None:
    tracks = movie.tracks(b"vide") if movie else []
    return tracks[number].video_entry() if number < len(tracks) else None


def has_apples_spatial_video(path: Path) -> bool:
    entry = _video_entry(read_movie(path), 0)
    return bool(entry and entry.find(_APPLES_SPATIAL_VIDEO))


def add_crop(path: Path, crop: Crop) -> None:
    """To the one track of a file."""
    movie = read_movie(path)
    entry = _video_entry(movie, 0)
    assert movie and entry
    width, height = struct.unpack_from(">2H", entry.data, 24)
    size = (width - crop.left - crop.right, 1, height - crop.top - crop.bottom, 1)
    entry.put(b"clap", [Box(b"clap", struct.pack(">8i", *size, crop.left - crop.right, 2, crop.top - crop.bottom, 2))])
    write_movie(path, movie)


def _keys(tags: dict[str, str]) -> Box:
    """Apple's box for tags of any name."""

    def encoded(text: str) -> bytes:
        return text.encode(errors="surrogateescape")

    handler = Box(b"hdlr", bytes(8) + b"mdta" + bytes(14))
    keys = Box(b"keys", struct.pack(">2I", 0, len(tags)), [Box(b"mdta", encoded(key)) for key in tags])
    values = [Box(b"data", struct.pack(">2I", _UTF8, 0) + encoded(value)) for value in tags.values()]
    items = [Box(number.to_bytes(4), children=[value]) for number, value in enumerate(values, start=1)]
    return Box(b"meta", children=[handler, keys, Box(b"ilst", children=items)])


def _copy_tag_boxes(source: Box, target: Box) -> None:
    """The chapters stay the target's own, since it may be a section."""
    chapters = [box for udta in target.all(b"udta") for box in udta.all(_CHAPTERS)]
    for kind in (kind for kind in _TAG_BOXES if source.all(kind)):
        target.put(kind, source.all(kind))
    if udta := target.find(b"udta"):
        udta.put(_CHAPTERS, chapters)


def finish(
    path: Path,
    source: Path | None,
    tags: dict[str, str],
    *,
    track: int,
    dolby_vision: bytes | None,
    keeps_colours: bool,
    drops_spatial_video: bool,
) -> None:
    """`tags` are those that FFmpeg was given, and `track` counts the video tracks before the one that was denoised."""
    if b"moof" in top_level_boxes(path) or (movie := read_movie(path)) is None:
        return
    before = read_movie(source) if source else None
    entry, old_entry = _video_entry(movie, track), _video_entry(before, track)
    is_alike = source is not None and before is not None and _is_mov(source) == _is_mov(path)
    if before and is_alike:
        _copy_tag_boxes(before, movie)
        for handler in (b"vide", b"soun"):
            for old, new in zip(before.tracks(handler), movie.tracks(handler), strict=False):
                # A `uuid` box of a track describes its old frames.
                old.put(b"uuid", [])
                _copy_tag_boxes(old, new)
    else:
        with open_input(path) as written:
            known = {key.lower() for each in (written, *written.streams) for key in each.metadata}
        if others := {key: value for key, value in tags.items() if key.lower() not in known}:
            movie.put(b"meta", [_keys(others)])
    if entry and old_entry and keeps_colours:
        for kind in (kind for kind in ((b"colr", b"gama") if is_alike else (b"gama",)) if old_entry.all(kind)):
            entry.put(kind, old_entry.all(kind))
    if entry and dolby_vision and not entry.all(_DOLBY_VISION):
        # FFmpeg writes it only into MP4.
        entry.put(_DOLBY_VISION, [Box(_DOLBY_VISION, dolby_vision)])
    if entry and drops_spatial_video:
        # FFmpeg writes it beside Google's boxes. It holds less than they do, and readers let it override them.
        entry.put(_APPLES_SPATIAL_VIDEO, [])
    write_movie(path, movie)
