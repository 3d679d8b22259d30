"""The checkpoint format: safetensors, with the format version, model and configuration in its metadata."""

from __future__ import annotations

import argparse
import json
import pickle
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save as serialise
from torch import Tensor

from vdenoise.errors import VdenoiseError, require_choice
from vdenoise.files import atomic
from vdenoise.models.base import EIGENVALUE, FINISHING_STAGES, PROFILE, Denoiser, Treatment
from vdenoise.models.table import MODELS, rebuild
from vdenoise.models.tuned_noise import TunedNoise
from vdenoise.weights.manifest import estimators
from vdenoise.weights.upgrade import upgraded_header

FORMAT_VERSION = 3


def write_tensors(path: Path, tensors: dict[str, Tensor], header: dict[str, Any]) -> None:
    """Write tensors and a JSON header atomically."""
    metadata = {"vdenoise": json.dumps({"format_version": FORMAT_VERSION, **header})}
    with atomic(path) as partial:
        partial.write_bytes(serialise({k: v.detach().cpu().contiguous().clone() for k, v in tensors.items()}, metadata))


def read_tensors(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors of a safetensors file, and its header in the newest form. That is empty if the file is not ours."""
    try:
        with safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {}).get("vdenoise", "{}"))
            if header.get("format_version", 0) > FORMAT_VERSION:
                raise VdenoiseError(
                    f"{path} has format version {header['format_version']}, and this vdenoise reads up to "
                    f"{FORMAT_VERSION}. Upgrade vdenoise."
                )
            # Copies, since Windows refuses to replace a file that is still mapped into memory.
            names = file.keys()
            return {name: file.get_tensor(name).clone() for name in names}, upgraded_header(header)
    except (SafetensorError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise VdenoiseError(f"{path} is not a weights file, or is damaged ({error}).") from error


def read_pickled(path: Path) -> dict[str, Tensor]:
    """The state dict of a `torch.save` file, without running any code that it holds."""
    try:
        with warnings.catch_warnings(), torch.serialization.safe_globals([argparse.Namespace]):
            warnings.simplefilter("ignore")
            loaded = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # A damaged pickle can raise anything.
        if isinstance(error, pickle.UnpicklingError) and "GLOBAL" in str(error):
            raise VdenoiseError(f"{path} holds pickled code, which vdenoise refuses to run.") from error
        raise VdenoiseError(f"{path} is not a weights file, or is damaged.") from error
    tensors = loaded.get("state_dict", loaded.get("params", loaded)) if isinstance(loaded, dict) else None
    if not isinstance(tensors, dict) or not all(isinstance(value, Tensor) for value in tensors.values()):
        raise VdenoiseError(f"{path} is not a weights file: it holds no table of tensors.")
    return {str(name).removeprefix("module."): value for name, value in tensors.items()}


def read_any(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """`read_tensors` or `read_pickled`, by the file's first bytes."""
    with path.open("rb") as file:
        start = file.read(9)
    is_pickled = start[8:] != b"{" and start.startswith((b"PK", b"\x80"))
    return (read_pickled(path), {}) if is_pickled else read_tensors(path)


def describe_model(model: Denoiser) -> dict[str, Any]:
    """What a header needs for `described_model`."""
    return {"model": model.name, "config": asdict(model.config), **asdict(model.treatment)}


def described_model(header: dict[str, Any]) -> Denoiser:
    """An untrained model of the stored configuration, with the estimator and the finishing that its weights expect."""
    model = rebuild(header["model"], header["config"])
    require_choice("noise estimator", header["estimator"], [*estimators(), PROFILE, EIGENVALUE])
    for stage in header["finishing"]:
        require_choice("finishing stage", stage, FINISHING_STAGES if model.spec.space == "yuv420" else ())
    model.treatment = Treatment(header["estimator"], tuple(header["finishing"]))
    return model


def save(model: Denoiser, path: Path, *, half: bool = False, notes: dict[str, Any] | None = None) -> None:
    """Write a checkpoint. `half` stores float16, which is how weights are bundled."""
    tensors = {k: v.half() if half and v.is_floating_point() else v for k, v in model.state_dict().items()}
    header = describe_model(model) | {"notes": notes or {}}
    if model.tuned_noise is not None:
        header["tuned_noise"] = {"kind": model.tuned_noise.kind, "size": model.tuned_noise.size}
    write_tensors(path, tensors, header)


def load(path: Path, expected: str | None = None) -> Denoiser:
    """The model in a checkpoint of ours, or in a file of a paper's authors, ready for inference."""
    tensors, header = read_any(path)
    model = _model_for(path, tensors, header)
    if expected not in (None, model.name):
        raise VdenoiseError(f"{path} holds weights for {model.name}, not {expected}. Pass --model {model.name}.")
    try:
        model.load_state_dict(tensors)
    except RuntimeError as error:
        detail = str(error).splitlines()[1].strip()[:160]
        raise VdenoiseError(f"{path} does not fit {model.name}: {detail}") from error
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise VdenoiseError(f"{path} is damaged: some of its weights are not finite.")
    return model.eval()


def _model_for(path: Path, tensors: dict[str, Tensor], header: dict[str, Any]) -> Denoiser:
    if "model" in header:
        try:
            ours = described_model(header)
            if tuned := header.get("tuned_noise"):
                bands = tensors["tuned_noise.colour"].shape[1]
                ours.tuned_noise = TunedNoise(tuned["kind"], ours.spec.space, tuple(tuned["size"]), bands)
            return ours
        except (VdenoiseError, KeyError, TypeError, ValueError) as error:
            raise VdenoiseError(f"{path} describes a model that this vdenoise cannot build: {error}") from error
    for architecture in MODELS.values():
        if architecture.config_of_authors and (config := architecture.config_of_authors(tensors)):
            return architecture.make(config)
    raise VdenoiseError(f"{path} holds no weights of a model that vdenoise knows.")
