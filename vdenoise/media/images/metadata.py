"""What an image holds beside its pixels: the part that any format can take over, and a check of what was lost."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import tifffile

from vdenoise.media.exif import ORIENTATION, Exif
from vdenoise.media.images import exr
from vdenoise.media.images.chunks import chunks_of
from vdenoise.media.images.tiff import DESCRIPTION, OF_THE_PIXELS

_XMP = 700
_ICC = 34675
_LAYERS = 37724
_PAGE_NUMBER = 297
_LUMA_WEIGHTS = 529
_OPENCV_KINDS = (cv2.IMAGE_METADATA_EXIF, cv2.IMAGE_METADATA_XMP, cv2.IMAGE_METADATA_ICCP)
_WITH_BLOCKS = (".jpg", ".jpeg", ".png", ".webp")
_OF_A_SENSOR = {33421, 33422, 37398, *range(50706, 50721), 50733, 50734, 50738, 50739, 50780, 50829, 50830}
_OF_A_SENSOR |= {*range(50966, 50973), 51041, 51111}
"""Tags of a DNG that are written anew, or that describe its old samples, their noise or its previews."""
_PLAIN_TAGS = (OF_THE_PIXELS | _OF_A_SENSOR | {ORIENTATION, _PAGE_NUMBER, _LUMA_WEIGHTS}) - {_LAYERS}
"""Those whose absence from an output is no loss. An orientation that turns the picture is found in the Exif."""
_TAG_NAMES = {_XMP: "XMP", _ICC: "ICC profile", 33723: "IPTC", 306: "date", ORIENTATION: "orientation"}
_TAG_NAMES |= {_LAYERS: "layers", DESCRIPTION: "description", 50740: "maker's notes"}
_TAG_NAMES |= {34665: "Exif data", 34853: "GPS position"}
_TURNS = {
    2: (-1, 0, 0, 1),
    3: (-1, 0, 0, -1),
    4: (1, 0, 0, -1),
    5: (0, 1, 1, 0),
    6: (0, 1, -1, 0),
    7: (0, -1, -1, 0),
    8: (0, -1, 1, 0),
}


@dataclass(frozen=True)
class Portable:
    """The blocks that TIFF, PNG, JPEG and WebP can all hold. Each is empty if there is none."""

    exif: bytes = b""
    xmp: bytes = b""
    icc: bytes = b""

    @classmethod
    def of(cls, path: Path | None) -> Portable:
        suffix = path.suffix.lower() if path else ""
        if path and suffix in _WITH_BLOCKS:
            _, kinds, blocks = cv2.imdecodeWithMetadata(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
            found = {int(kind): bytes(block) for kind, block in zip(np.ravel(kinds), blocks, strict=True)}
            return cls(*(found.get(kind, b"") for kind in _OPENCV_KINDS))
        if path and suffix in (".tif", ".tiff"):
            with tifffile.TiffFile(path) as tiff:
                tags = tiff.pages.first.tags
                return cls(
                    Exif.of_file(path).block(),
                    *(tags[code].astuple()[3] if code in tags else b"" for code in (_XMP, _ICC)),
                )
        return cls()

    def for_opencv(self) -> tuple[list[int], list[Any]]:
        pairs = [
            (kind, block) for kind, block in zip(_OPENCV_KINDS, (self.exif, self.xmp, self.icc), strict=True) if block
        ]
        return [kind for kind, _ in pairs], [np.frombuffer(block, np.uint8)[None] for _, block in pairs]

    def as_tags(self) -> dict[str, Any]:
        """For `tiff.write_page`. The Exif is added to the finished file."""
        return {
            "iccprofile": self.icc or None,
            "extratags": [(_XMP, 1, len(self.xmp), self.xmp, True)] * bool(self.xmp),
        }

    def display_matrix(self) -> tuple[int, ...] | None:
        """The turn that its Exif asks for, as that of a video."""
        if turn := _TURNS.get(int.from_bytes(Exif.of_block(self.exif).value(ORIENTATION), "little")):
            a, b, c, d = (value << 16 for value in turn)
            return a, b, 0, c, d, 0, 0, 0, 1 << 30
        return None


def _tag_name(code: int) -> str:
    return _TAG_NAMES.get(code) or f"tag {tifffile.TIFF.TAGS.get(code, str(code))}"


def _in_exif(exif: Exif) -> set[str]:
    described = [entry.code for entry in exif.described if entry.code != ORIENTATION or entry.data[:1] != b"\1"]
    return set(map(_tag_name, [*described, *(code for code, entries in exif.directories.items() if entries)]))


def contents(path: Path) -> set[str]:
    """The names of what an image or a raw file holds beside its pixels, which are the same in every format."""
    suffix = path.suffix.lower()
    if suffix == ".exr":
        return exr.contents(path)
    if suffix == ".dpx":
        return {"DPX header"}
    if suffix in _WITH_BLOCKS:
        chunks = chunks_of(path.read_bytes())
        found = {chunk.name for chunk in chunks if chunk.name}
        if suffix != ".webp":
            return found.union(*(_in_exif(Exif.of_block(chunk.exif)) for chunk in chunks if chunk.exif))
        blocks = Portable.of(path)
        codes = {code for code, block in ((_XMP, blocks.xmp), (_ICC, blocks.icc)) if block}
        return _in_exif(Exif.of_block(blocks.exif)) | set(map(_tag_name, codes))
    found = _in_exif(Exif.of_file(path))
    if suffix in (".tif", ".tiff", ".dng"):
        with suppress(ValueError, IndexError), tifffile.TiffFile(path) as tiff:
            first = tiff.pages.first
            codes = {tag.code for page in (first, *(first.pages or [])) for tag in page.aspage().tags}
            plain = _PLAIN_TAGS if tiff.is_shaped else _PLAIN_TAGS - {DESCRIPTION}
            found |= set(map(_tag_name, codes - plain))
    return found


def lost(sources: Iterable[Path], outputs: Iterable[Path], kept: set[str]) -> list[str]:
    """What any of `sources` holds and none of `outputs` does, apart from what is known to be `kept`."""
    missing = set[str]().union(*map(contents, sources)) - kept
    for output in outputs:
        missing -= contents(output) if missing else set()
    return [f"the {name}" for name in sorted(missing, key=str.lower)]
