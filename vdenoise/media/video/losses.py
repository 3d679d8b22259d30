"""Compare a finished video with its source, to find whatever the source had and it lacks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from av.container import InputContainer

from vdenoise.media.video.aux_streams import is_made_by_muxer, kind_of
from vdenoise.media.video.probe import open_input
from vdenoise.media.video.reader import VideoReader
from vdenoise.media.video.tags import kept_tags
from vdenoise.media.video.verify import has_aspect_of
from vdenoise.media.video.writer import VideoWriter

_FRAMES_CHECKED = 3
_OF_THE_MUXER = ("handler_name", "vendor_id")


def lost_side_data(output: Path, first_seen: dict[str, int]) -> list[str]:
    """`first_seen` has, for each kind of side data in the source, the number of the first frame that had it."""
    if not first_seen:
        return []
    reader = VideoReader(output, as_recorded=True)
    lost = set(first_seen)
    for number in set(first_seen.values()):
        timeline = reader.timeline() if number else []
        for frame in islice(reader.frames(timeline[number] if 0 < number < len(timeline) else None), _FRAMES_CHECKED):
            lost -= frame.side_data
    return sorted(lost)


def lost_from_container(writer: VideoWriter, output: Path) -> Iterator[str]:
    """Streams, chapters and tags, apart from the streams that the user was told of beforehand."""
    with open_input(output) as after:
        if not has_aspect_of(writer.source, after.streams.video[writer.place]):
            yield "the shape of the pixels"
    if (aux := writer.aux_streams) is None:
        return
    with open_input(aux.source) as before, open_input(output) as after:
        kept = [s for s in before.streams if s.index not in aux.left_out and not is_made_by_muxer(s, before)]
        for kind, count in (Counter(map(kind_of, kept)) - Counter(map(kind_of, after.streams))).items():
            yield f"{count} {kind} stream(s)"
        if before.chapters() and not after.chapters() and aux.section is None:
            yield "the chapters"
        had = {key.lower() for tags in (kept_tags(before), *map(kept_tags, kept)) for key in _tags(tags)}
        if missing := sorted(had - _tag_names(after)):
            yield f"the tag{'s' if len(missing) > 1 else ''} {', '.join(missing)}"


def _tags(tags: dict[str, str]) -> list[str]:
    return [key for key, value in tags.items() if value not in ("", "und") and key.lower() not in _OF_THE_MUXER]


def _tag_names(container: InputContainer) -> set[str]:
    """Wherever they are: containers differ in whether a tag is the file's or a stream's."""
    names = {key.lower() for tags in (container.metadata, *(s.metadata for s in container.streams)) for key in tags}
    # MP4 calls a stream's title its name.
    return names | {"title"} if "name" in names else names
