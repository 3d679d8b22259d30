"""The configurations that earlier releases had under each name. These values must never change."""

from __future__ import annotations

from typing import Any

Table = dict[str, Any]

SWIFT_DEFAULTS: Table = {
    "space": "yuv420",
    "widths": [32, 64, 96, 96],
    "encoder": [0, 1, 1, 1],
    "decoder": [1, 1, 1],
    "merge_width": 32,
    "hidden": 6,
    "future": 2,
    "flow": "quick",
    "most_change": None,
    "both_ways": False,
    "draft_widths": [],
    "integer": False,
    "bands": 7,
    "shared_detail": False,
}
_BALANCED: Table = {"encoder": [1, 1, 0, 1], "decoder": [1, 1, 0], "most_change": 2.0, "integer": True}
_FAST: Table = {"widths": [16, 32, 64, 64], "encoder": [0, 0, 1, 1], "merge_width": 16, "hidden": 3, "future": 1}
_SWIFT: dict[str, Table] = {
    "compact": _BALANCED,
    "fast": _BALANCED | _FAST,
    "best": _BALANCED | {"widths": [48, 80, 96, 96], "both_ways": True, "draft_widths": [32, 64, 96, 96]},
    "raw": {"space": "bayer"},
    "white": {},
}
METHOD_DEFAULTS: Table = {
    "without": [],
    "generation": 1,
    "integer": False,
    "restorer": {"widths": [32, 64, 96, 96], "encoder": [1, 1, 0, 1], "decoder": [1, 1, 0], "hidden": 6, "bands": 11},
    "first_restorer": {
        "widths": [16, 32, 64, 64],
        "encoder": [0, 0, 1, 1],
        "decoder": [1, 1, 0],
        "hidden": 3,
        "bands": 11,
    },
}
_STBN: Table = {
    "space": "rgb",
    "sigma_map": True,
    "likelihood": True,
    "distil": False,
    "width": 64,
    "srfe_width": 256,
    "units": [5, 5, 8, 2],
}
_FASTDVDNET: Table = {"compact": False, "per_frame": 30, "widths": [32, 64, 128], "bias": False}
_CASCADE: Table = {
    "compact": False,
    "iterations": 12,
    "core": 112,
    "border": 8,
    "search": 32,
    "pre_widths": [32, 64, 128, 256],
    "width": 64,
    "inner": 64,
    "taps": 9,
    "blocks": 5,
}
_COMPACT_CASCADE: Table = {
    "compact": True,
    "iterations": 6,
    "core": 48,
    "search": 2,
    "pre_widths": [8, 16, 32],
    "width": 16,
    "inner": 8,
    "taps": 1,
    "blocks": 1,
}
_IVDNET: Table = {"compact": False, "couplings": 8, "growth": 32, "kernels": [3, 3, 3, 3, 3], "refiner_width": 64}
_NCFL: Table = {
    "compact": False,
    "space": "rgb",
    "features": 32,
    "widths": [32, 64, 128, 256, 512],
    "attention": [16, 32, 64],
    "code_width": 64,
    "restorers": 1,
    "bidirectional": False,
    "weather": False,
}
_COMPACT_NCFL = _NCFL | {
    "compact": True,
    "features": 8,
    "widths": [32, 48, 64],
    "attention": [16, 16],
    "code_width": 16,
}
CONFIGS_OF_0_1: dict[str, dict[str, Table]] = {
    "swift": _SWIFT,
    "stbn": {
        "compact": _STBN | {"space": "yuv420", "width": 16, "srfe_width": 32, "units": [1, 1, 1, 2]},
        "paper": _STBN,
        "paper-distilled": _STBN | {"sigma_map": False, "distil": True},
        "paper-raw": _STBN | {"space": "bayer", "sigma_map": False, "likelihood": False},
    },
    "fastdvdnet": {
        "compact": _FASTDVDNET | {"compact": True, "per_frame": 16, "widths": [24, 32, 48]},
        "paper": _FASTDVDNET,
    },
    "cascade": {"compact": _CASCADE | _COMPACT_CASCADE, "paper": _CASCADE},
    "ivdnet": {
        "compact": _IVDNET | {"compact": True, "growth": 8, "kernels": [3, 3, 1, 1, 1], "refiner_width": 8},
        "paper": _IVDNET,
    },
    "ncfl": {
        "compact": _COMPACT_NCFL,
        "compact-weather": _COMPACT_NCFL | {"weather": True},
        "paper": _NCFL,
        "paper-large": _NCFL | {"restorers": 2},
        "paper-bidirectional": _NCFL | {"bidirectional": True},
        "paper-raw": _NCFL | {"space": "bayer"},
    },
}


def with_fields_of_format_3(model: str, config: Table) -> Table:
    """`config`, and what each field that it lacks stood for."""
    if model == "swift":
        return SWIFT_DEFAULTS | config
    return METHOD_DEFAULTS | ({"space": "rgb"} if model == "ncfl" else {}) | config


def with_fields_of_format_4(model: str, config: Table) -> Table:
    if model == "swift":
        return {"averages": False} | config
    return {"flow": "quick"} | config
