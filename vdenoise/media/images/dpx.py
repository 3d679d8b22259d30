"""DPX, in which film scanners deliver. A source's own header, byte order and packing are kept around the new pixels."""

from __future__ import annotations

import struct
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from vdenoise.media.picture import Array

_BYTE_ORDERS = {b"SDPX": ">", b"XPDS": "<"}
HEADER_BYTES = 2048
_LEAST_HEADER_BYTES = 1664
_FIELDS = {
    "offset": (4, "I"),
    "file_size": (16, "I"),
    "generic_size": (24, "I"),
    "industry_size": (28, "I"),
    "encryption": (660, "I"),
    "elements": (770, "H"),
    "width": (772, "I"),
    "height": (776, "I"),
    "descriptor": (800, "B"),
    "transfer": (801, "B"),
    "colorimetry": (802, "B"),
    "bits": (803, "B"),
    "packing": (804, "H"),
    "encoding": (806, "H"),
    "element_offset": (808, "I"),
    "row_padding": (812, "I"),
    "end_padding": (816, "I"),
    "aspect_across": (1628, "I"),
    "aspect_down": (1632, "I"),
}
"""The place and the type of each."""
_UNDEFINED = 0xFFFFFFFF
_DESCRIPTORS = {1: 6, 3: 50, 4: 51}
"""By the number of channels."""
_CHANNELS = {**dict.fromkeys(range(9), 1), 50: 3, 51: 4}
_PACKED = 0
_PADDED_BELOW = 1
"""The standard's method A. Method B has the unused bits above the samples."""
_LINEAR = 2


def _get(header: bytes, name: str) -> int:
    place, kind = _FIELDS[name]
    return int(struct.unpack_from(_BYTE_ORDERS[bytes(header[:4])] + kind, header, place)[0])


def _with(header: bytes, **values: int) -> bytes:
    changed = bytearray(header)
    for name, value in values.items():
        place, kind = _FIELDS[name]
        struct.pack_into(_BYTE_ORDERS[header[:4]] + kind, changed, place, value)
    return bytes(changed)


@dataclass(frozen=True)
class Storage:
    """How the samples lie in a file."""

    width: int
    height: int
    channels: int
    bits: int
    packing: int = _PADDED_BELOW
    byte_order: str = ">"

    @classmethod
    def of(cls, data: bytes) -> Storage | None:
        """None for any other file, and for a DPX that is compressed or holds neither grey nor RGB."""
        if data[:4] not in _BYTE_ORDERS or len(data) < _LEAST_HEADER_BYTES or _get(data, "encoding") == 1:
            return None
        width, height, descriptor, bits, packing = (
            _get(data, name) for name in ("width", "height", "descriptor", "bits", "packing")
        )
        if descriptor not in _CHANNELS or bits not in (8, 10, 12, 16, 32):
            return None
        return cls(width, height, _CHANNELS[descriptor], bits, packing, _BYTE_ORDERS[data[:4]])

    @property
    def word(self) -> np.dtype[np.generic]:
        kinds = {8: "u1", 10: "u4", 12: "u4" if self.packing == _PACKED else "u2", 16: "u2", 32: "f4"}
        return np.dtype(self.byte_order + kinds[self.bits])

    def _places(self, count: int) -> tuple[Array, Array]:
        """For so many samples of 10 or 12 bits: the word in which each begins, and its lowest bit in that."""
        numbers = np.arange(count, dtype=np.uint64)
        if self.packing == _PACKED:
            return np.divmod(numbers * self.bits, 32)
        if self.bits == 12:
            return numbers, np.full_like(numbers, 4 if self.packing == _PADDED_BELOW else 0)
        # Red lies highest in its word, and the first of three greys lowest.
        slots = numbers % 3 if self.channels == 1 else 2 - numbers % 3
        return numbers // 3, slots * 10 + (2 if self.packing == _PADDED_BELOW else 0)

    def words_for(self, count: int) -> int:
        if self.bits not in (10, 12) or (self.bits == 12 and self.packing != _PACKED):
            return count
        return -(-count * self.bits // 32) if self.packing == _PACKED else -(-count // 3)

    def unpacked(self, words: Array, count: int) -> Array:
        if self.bits not in (10, 12):
            return words.astype(self.word.newbyteorder("="))
        places, shifts = self._places(count)
        wide = words.astype(np.uint64)
        if self.packing == _PACKED:
            wide[:, :-1] |= wide[:, 1:] << 32
        return np.asarray(wide[:, places] >> shifts & 2**self.bits - 1, np.uint16)

    def packed(self, rows: Array) -> Array:
        if self.bits not in (10, 12):
            return rows.astype(self.word)
        places, shifts = self._places(rows.shape[1])
        wide = np.add.reduceat(rows.astype(np.uint64) << shifts, np.unique(places, return_index=True)[1], axis=1)
        words = np.pad(wide & _UNDEFINED, ((0, 0), (0, 1)))
        words[:, 1:] |= wide >> 32
        return words[:, : self.words_for(rows.shape[1])].astype(self.word)


def decode(data: bytes, storage: Storage) -> Array:
    """(H, W, C) samples. Raises ValueError if the file is too short."""
    count = storage.width * storage.channels
    height = storage.height
    pixels = data[_get(data, "offset") :]
    tight = storage.words_for(count) * storage.word.itemsize
    stated = _get(data, "row_padding") % _UNDEFINED
    # Writers disagree on whether a row ends on a whole word, and on whether they say so.
    strides = [tight + stated] * bool(stated) + [-(-tight // 4) * 4, tight]
    if (stride := next((each for each in strides if each * height <= len(pixels)), None)) is None:
        count, height = count * height, 1
        stride = tight = storage.words_for(count) * storage.word.itemsize
    rows = np.frombuffer(pixels, np.uint8, stride * height).reshape(height, stride)[:, :tight]
    samples = storage.unpacked(np.ascontiguousarray(rows).view(storage.word), count)
    return samples.reshape(storage.height, storage.width, storage.channels)


def pixel_aspect(data: bytes) -> Fraction | None:
    across, down = (_get(data, name) % _UNDEFINED for name in ("aspect_across", "aspect_down"))
    return Fraction(across, down) if across and down else None


def _new_header(aspect: Fraction | None) -> bytes:
    sizes = {"generic_size": _LEAST_HEADER_BYTES, "industry_size": HEADER_BYTES - _LEAST_HEADER_BYTES}
    across, down = (aspect or Fraction(1)).as_integer_ratio()
    return _with(
        (b"SDPX" + bytes(4) + b"V2.0").ljust(HEADER_BYTES, b"\0"),
        **sizes,
        encryption=_UNDEFINED,
        transfer=_LINEAR,
        colorimetry=_LINEAR,
        aspect_across=across,
        aspect_down=down,
    )


def encode(samples: Array, bits: int, origin: bytes, aspect: Fraction | None) -> bytes:
    """With the header of `origin`, if that is a DPX: its timecode, key code, transfer function and user data."""
    height, width, channels = samples.shape
    has_header = origin[:4] in _BYTE_ORDERS and min(len(origin), _get(origin, "offset")) >= _LEAST_HEADER_BYTES
    header = origin[: _get(origin, "offset")] if has_header else _new_header(aspect)
    storage = Storage(
        width, height, channels, bits, _PADDED_BELOW if bits in (10, 12) else _PACKED, _BYTE_ORDERS[header[:4]]
    )
    descriptor = _DESCRIPTORS[channels]
    if (old := Storage.of(origin)) and (old.bits, old.channels) == (bits, channels):
        storage = replace(storage, packing=old.packing)
        descriptor = _get(origin, "descriptor")
    rows = storage.packed(samples.reshape(height, -1)).view(np.uint8)
    padding = -rows.shape[1] % 4
    pixels = np.pad(rows, ((0, 0), (0, padding))).tobytes()
    places = {"offset": len(header), "element_offset": len(header), "file_size": len(header) + len(pixels)}
    form = {"elements": 1, "width": width, "height": height, "descriptor": descriptor, "bits": bits, "encoding": 0}
    return _with(header, **places, **form, packing=storage.packing, row_padding=padding, end_padding=0) + pixels
