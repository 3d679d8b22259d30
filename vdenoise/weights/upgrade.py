"""Bring what earlier releases stored up to date: the headers of checkpoints and training runs, and recipes.

Nothing else knows of the older formats. The values here are those of the releases, and must never change.
"""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from vdenoise.models.table import MODELS, RELEASED_COMPACT

Table = dict[str, Any]
BEGUN_EARLIER = "begun_by_earlier_release"
"""Marks a training run whose shipped recipe may have changed since it began."""

_EARLIER_DEFAULT = "balanced-0.2"
_SWIFT_DEFAULTS: Table = {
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
_SWIFT_CONFIGS_OF_FORMAT_1: dict[str, Table] = {
    "compact": _BALANCED,
    "fast": _BALANCED | _FAST,
    "best": _BALANCED | {"widths": [48, 80, 96, 96], "both_ways": True, "draft_widths": [32, 64, 96, 96]},
    "raw": {"space": "bayer"},
    "white": {},
}
_METHOD_DEFAULTS: Table = {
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
_DEFAULTS = {"swift": _SWIFT_DEFAULTS, "ncfl": _METHOD_DEFAULTS | {"space": "rgb"}}
"""What a field that a header lacks stood for."""


def upgraded_header(header: Table) -> Table:
    """A header of any format in the form of the newest. Its `format_version` still tells what it was."""
    if header.get("format_version") == 1 and ("model" in header or "recipe" in header):
        header = _from_format_1(header)
    if header.get("format_version") in (1, 2) and "model" in header:
        header = _from_format_2(header) | ({BEGUN_EARLIER: True} if "recipe" in header else {})
    return header


def _from_format_1(header: Table) -> Table:
    """Format 1 does not say how noise is measured, and its training runs have only the name of their configuration."""
    if "config" not in header:
        model, name, options = (header["recipe"][key] for key in ("model", "config", "options"))
        if model == "swift":
            config = _SWIFT_CONFIGS_OF_FORMAT_1[name or "compact"]
        else:
            config = asdict(MODELS[model].configs[RELEASED_COMPACT if name in ("", "compact") else name])
            config |= _METHOD_DEFAULTS
        header = header | {"model": model, "config": config | options}
    is_paper_ivdnet = header["model"] == "ivdnet" and not header["config"].get("compact")
    return header | {"noise": "eigenvalue" if is_paper_ivdnet else "profile"}


def _from_format_2(header: Table) -> Table:
    """Format 2 has one noise map, leaves the finishing stages to a rule, and lacks the shapes of the restorers."""
    config = _DEFAULTS.get(header["model"], _METHOD_DEFAULTS) | header["config"]
    has_map, finishing = header["noise"] == "map", []
    if has_map and (config.get("compact") or config.get("space") == "yuv420"):
        finishing = ["steady-detail"] if header.get("relights") else ["steady-detail", "brightness-hold"]
    rest = {key: value for key, value in header.items() if key not in ("noise", "relights")}
    return rest | {"config": config, "estimator": "noise-map" if has_map else header["noise"], "finishing": finishing}


def upgraded_recipe(recipe: Table, start: Table) -> tuple[Table, str | None]:
    """The keys to change in a recipe that was written for earlier networks, and the reason to tell the user.

    Such a recipe sets an option that only they have, or starts from their weights, whose header is `start`.
    """
    model, name, options = (recipe[key] for key in ("model", "config", "options"))
    if model == "swift":
        return _upgraded_swift_recipe(recipe, start)
    if model not in MODELS:
        return {}, None
    changes: Table = {}
    reason, is_compact = None, name in ("", "compact")
    if is_compact and (old := [key for key in options if key in MODELS[model].released_options]):
        changes["config"], reason = RELEASED_COMPACT, f"only that has the option '{old[0]}'"
    elif start.get("config", {}).get("generation") == 1 and (is_compact or name.startswith("paper")):
        changes = {"config": RELEASED_COMPACT} if is_compact else {"options": {"generation": 1} | options}
        reason = f"the weights {recipe['init']} are for that" if is_compact else None
    is_released = changes.get("config", name) in (RELEASED_COMPACT, "compact-weather")
    if is_released and (model, recipe["init"]) == ("ncfl", "compact"):
        changes["init"] = RELEASED_COMPACT
    return changes, reason and f"this trains the {model} network of vdenoise 0.1, since {reason}."


def _upgraded_swift_recipe(recipe: Table, start: Table) -> tuple[Table, str | None]:
    """The default network was wider before 0.3.0. Weights of that size are not to be pruned unasked."""
    if recipe["init"] == "balanced" and recipe["config"] in ("best", "raw"):
        return {"init": _EARLIER_DEFAULT}, None
    is_earlier = start.get("config", {}).get("merge_width") == _SWIFT_DEFAULTS["merge_width"]
    if is_earlier and recipe["config"] in ("", "compact") and recipe["init"] != _EARLIER_DEFAULT:
        reason = f"the weights {recipe['init']} are for that"
        return {"config": "compact-0.2"}, f"this trains the larger swift network of vdenoise 0.2, since {reason}."
    return {}, None
