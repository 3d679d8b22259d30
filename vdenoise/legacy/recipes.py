"""Recipes that were written for the networks of earlier releases, and go on training those."""

from __future__ import annotations

from vdenoise.legacy.checkpoints import WEIGHTS
from vdenoise.legacy.configs import CONFIGS_OF_0_1, METHOD_DEFAULTS, Table, with_fields_of_format_4

_OPTIONS_OF_0_1 = {
    "stbn": (),
    "fastdvdnet": ("widths", "bias"),
    "cascade": ("pre_widths", "taps", "blocks"),
    "ivdnet": ("refiner_width",),
    "ncfl": ("widths", "restorers", "bidirectional", "weather"),
}
"""Those that today's compact forms have no use for."""
_DEFAULT_OF_0_3: Table = {"widths": [24, 48, 96, 96], "merge_width": 16, "flow": "layered"}
"""As changes to the configuration `compact-0.2`."""


def upgraded_init(recipe: Table) -> str:
    """The weights that `init` stood for."""
    model, config, init = (recipe[key] for key in ("model", "config", "init"))
    if (model, config, init) == ("swift", "raw", "balanced"):
        return "balanced-0.2"
    has_old_option = config in ("", "compact") and any(key in _OPTIONS_OF_0_1["ncfl"] for key in recipe["options"])
    is_for_0_1 = config in ("compact-0.1", "compact-weather") or has_old_option
    if model == "ncfl" and (init == "compact-0.1" or (init == "compact" and is_for_0_1)):
        return str(WEIGHTS / "ncfl-0.1.safetensors")
    return str(init)


def upgraded_network(recipe: Table, start: Table) -> tuple[Table, str | None]:
    """The keys to change in a recipe whose `init` has the configuration `start`, and the reason to tell the user."""
    model, config, options = (recipe[key] for key in ("model", "config", "options"))
    if model == "swift":
        return _upgraded_swift(recipe, start)
    if model not in _OPTIONS_OF_0_1:
        return {}, None
    if config == "compact-weather" and start.get("weather") and start["generation"] > 1:
        return {"config": "weather"}, f"this trains today's network for weather, as {recipe['init']} is now for that."
    if config in ("compact-0.1", "compact-weather"):
        return _network_of_0_1(model, config.removesuffix("-0.1"), options), None
    if config.startswith("paper") and start.get("generation") == 1:
        return {"options": {"generation": 1} | options}, None
    if config not in ("", "compact"):
        return {}, None
    if old := [key for key in options if key in _OPTIONS_OF_0_1[model]]:
        reason = f"only that has the option '{old[0]}'"
    elif start.get("generation") == 1:
        reason = f"the weights {recipe['init']} are for that"
    else:
        return {}, None
    return _network_of_0_1(
        model, "compact", options
    ), f"this trains the {model} network of vdenoise 0.1, since {reason}."


def _network_of_0_1(model: str, name: str, options: Table) -> Table:
    config = with_fields_of_format_4(model, METHOD_DEFAULTS | CONFIGS_OF_0_1[model].get(name, {}))
    return {"config": "compact", "options": config | options}


def _upgraded_swift(recipe: Table, start: Table) -> tuple[Table, str | None]:
    """Weights of the default from before it kept a running average go on without one, and at their size."""
    is_earlier = start.get("space") == "yuv420" and not start["averages"] and "averages" not in recipe["options"]
    if not is_earlier or recipe["config"] not in ("", "compact"):
        return {}, None
    notice = f"this trains the swift network of an earlier vdenoise, since the weights {recipe['init']} are for that."
    if start["merge_width"] == 32 and recipe["init"] != "balanced-0.2":
        return {"config": "compact-0.2"}, notice
    return {"config": "compact-0.2", "options": _DEFAULT_OF_0_3 | recipe["options"]}, notice
