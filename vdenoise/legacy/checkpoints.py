"""Bring the checkpoints and training runs of earlier releases up to date, one format at a time."""

from __future__ import annotations

from pathlib import Path

from safetensors.torch import load_file
from torch import Tensor

from vdenoise.errors import require_choice
from vdenoise.legacy.configs import CONFIGS_OF_0_1, Table, with_fields_of_format_3, with_fields_of_format_4

WEIGHTS = Path(__file__).parent / "weights"
_LEARNED_ESTIMATORS = ("noise-map", "noise-map-0.3")


def upgraded(tensors: dict[str, Tensor], header: Table) -> tuple[dict[str, Tensor], Table]:
    """A file of format 1, 2 or 3 in the form of format 4. Its `format_version` still tells what it was."""
    if "model" not in header and "recipe" not in header:
        return tensors, header
    if header["format_version"] == 1:
        header = _from_format_1(header)
    if header["format_version"] <= 2:
        header = _from_format_2(header)
    return _from_format_3(tensors, header)


def _from_format_1(header: Table) -> Table:
    """Format 1 does not say how noise is measured, and its training runs have only the name of their configuration."""
    if "config" not in header:
        model, name, options = (header["recipe"][key] for key in ("model", "config", "options"))
        header = header | {"model": model, "config": CONFIGS_OF_0_1[model][name or "compact"] | options}
    is_paper_ivdnet = header["model"] == "ivdnet" and not header["config"].get("compact")
    return header | {"noise": "eigenvalue" if is_paper_ivdnet else "profile"}


def _from_format_2(header: Table) -> Table:
    """Format 2 has one noise map, leaves the finishing stages to a rule, and lacks the shapes of the restorers."""
    config = with_fields_of_format_3(header["model"], header["config"])
    has_map = header["noise"] == "map"
    finishing = []
    if has_map and (config.get("compact") or config.get("space") == "yuv420"):
        finishing = ["steady-detail"] if header.get("relights") else ["steady-detail", "brightness-hold"]
    rest = {key: value for key, value in header.items() if key not in ("noise", "relights")}
    return rest | {"config": config, "estimator": "noise-map" if has_map else header["noise"], "finishing": finishing}


def _from_format_3(tensors: dict[str, Tensor], header: Table) -> tuple[dict[str, Tensor], Table]:
    """Format 3 only names its estimator, and a training run keeps its average among its networks."""
    require_choice("noise estimator", header["estimator"], [*_LEARNED_ESTIMATORS, "profile", "eigenvalue"])
    header = header | {"config": with_fields_of_format_4(header["model"], header["config"]), "lead_in": 0}
    if header["estimator"] in _LEARNED_ESTIMATORS:
        estimator = load_file(WEIGHTS / f"{header['estimator']}.safetensors")
        tensors = tensors | {f"estimator.{name}": tensor for name, tensor in estimator.items()}
        header["estimator"] = "learned"
    if "recipe" in header:
        tensors = {name.replace("networks/average.", "average/model."): tensor for name, tensor in tensors.items()}
        header["position"] = header["position"] | {"draws": header["position"]["step"]}
        header["fixed"] = _fixed_drafter(tensors)
        header["begun_by_earlier_release"] = True
    return tensors, header


def _fixed_drafter(tensors: dict[str, Tensor]) -> list[str]:
    """The names of a run's drafter's weights, if its optimizer has no state for them."""
    names = [name.removeprefix("networks/model.") for name in tensors if name.startswith("networks/model.")]
    own = [name for name in names if not name.startswith("drafter.")]
    last = max((int(name.split("/")[1]) for name in tensors if name.startswith("optimizer/")), default=0)
    return [name for name in names if name not in own] if last < len(own) else []
