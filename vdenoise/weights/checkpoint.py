"""The checkpoint format: safetensors, with the format version, model and configuration in its metadata."""

from __future__ import annotations

import argparse
import json
import pickle
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

import torch
from safetensors import SafetensorError
from safetensors.torch import load as deserialise
from safetensors.torch import save as serialise
from torch import Tensor, nn

from vdenoise.errors import VdenoiseError, require_choice
from vdenoise.files import atomic
from vdenoise.legacy.checkpoints import upgraded
from vdenoise.legacy.networks import earlier_network
from vdenoise.legacy.profile_estimator import QuartileEstimator
from vdenoise.models.base import Denoiser
from vdenoise.models.processing import FINISHING_STAGES, Processing
from vdenoise.models.table import MODELS, stored_config
from vdenoise.models.tuned_noise import TunedNoise
from vdenoise.noise.eigenvalue import EigenvalueEstimator
from vdenoise.noise.estimator import NoiseEstimator
from vdenoise.noise.profile import ProfileEstimator
from vdenoise.weights.manifest import default_entry

FORMAT_VERSION = 4
_ESTIMATOR = "estimator."
"""The start of the names of the estimator's tensors."""
_LEARNED = "learned"
_PROFILE_ESTIMATORS = {kind.name: kind for kind in (EigenvalueEstimator, QuartileEstimator)}
Network = TypeVar("Network", bound=nn.Module)


def write_tensors(path: Path, tensors: dict[str, Tensor], header: dict[str, Any]) -> None:
    """Write tensors and a JSON header atomically."""
    metadata = {"vdenoise": json.dumps({"format_version": FORMAT_VERSION, **header})}
    with atomic(path) as partial:
        partial.write_bytes(serialise({k: v.detach().cpu().contiguous().clone() for k, v in tensors.items()}, metadata))


def _metadata_in(safetensors: bytes) -> dict[str, str]:
    length = int.from_bytes(safetensors[:8], "little")
    return json.loads(safetensors[8 : 8 + length]).get("__metadata__") or {}


def read_tensors(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors of a safetensors file, and its header in the newest form. That is empty if the file is not ours."""
    try:
        # The library's own reader takes only UTF-8 paths, and maps the file, which Windows then refuses to replace.
        data = path.read_bytes()
        tensors = deserialise(data)
        header = json.loads(_metadata_in(data).get("vdenoise", "{}"))
        if header.get("format_version", 0) > FORMAT_VERSION:
            raise VdenoiseError(
                f"{path} has format version {header['format_version']}, and this vdenoise reads up to "
                f"{FORMAT_VERSION}. Upgrade vdenoise."
            )
        return upgraded(tensors, header) if header and header["format_version"] < FORMAT_VERSION else (tensors, header)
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


def for_inference(kind: type[Network], tensors: dict[str, Tensor]) -> Network:
    """A helper network with these weights."""
    # Its starting weights are drawn at random, which must not change the caller's random numbers.
    with torch.random.fork_rng(devices=[]):
        network = kind()
    network.load_state_dict(tensors)
    return network.eval().requires_grad_(False).to(memory_format=torch.channels_last)  # type: ignore[call-overload, no-any-return]


def tensors_under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): tensor for name, tensor in tensors.items() if name.startswith(prefix)}


def _learned_estimator(tensors: dict[str, Tensor]) -> NoiseEstimator:
    return for_inference(NoiseEstimator, tensors_under(_ESTIMATOR, tensors))


def default_estimator() -> NoiseEstimator:
    """That of the default weights."""
    return _learned_estimator(read_tensors(default_entry().bundled_path)[0])


def estimator_of(model: Denoiser) -> NoiseEstimator | ProfileEstimator:
    return model.processing.estimator or default_estimator()


def describe_model(model: Denoiser) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and the header from which `described_model` makes it again, but for the network's own weights."""
    processing = model.processing
    estimator = estimator_of(model)
    header = {
        "model": model.name,
        "config": asdict(model.config),
        "estimator": estimator.name if isinstance(estimator, ProfileEstimator) else _LEARNED,
        "finishing": processing.finishing,
        "lead_in": processing.lead_in,
    }
    if model.tuned_noise is not None:
        header["tuned_noise"] = {"kind": model.tuned_noise.kind, "size": model.tuned_noise.size}
    return {} if isinstance(estimator, ProfileEstimator) else estimator.state_dict(prefix=_ESTIMATOR), header


def network_of(name: str, config: Any) -> Denoiser:
    """An untrained model, of any generation."""
    return earlier_network(name, config) or MODELS[name].make(config)


def described_model(tensors: dict[str, Tensor], header: dict[str, Any]) -> Denoiser:
    """An untrained model of the stored configuration, with the processing that its weights expect."""
    model = network_of(header["model"], stored_config(header["model"], header["config"]))
    require_choice("noise estimator", header["estimator"], [_LEARNED, *_PROFILE_ESTIMATORS])
    for stage in header["finishing"]:
        require_choice("finishing stage", stage, FINISHING_STAGES if model.spec.space == "yuv420" else ())
    is_learned = header["estimator"] == _LEARNED
    estimator = _learned_estimator(tensors) if is_learned else _PROFILE_ESTIMATORS[header["estimator"]]()
    model.processing = Processing(estimator, tuple(header["finishing"]), int(header["lead_in"]))
    if tuned := header.get("tuned_noise"):
        bands = next(tensor for name, tensor in tensors.items() if name.endswith("tuned_noise.colour")).shape[1]
        model.tuned_noise = TunedNoise(tuned["kind"], model.spec.space, tuple(tuned["size"]), bands)
    return model


def save(model: Denoiser, path: Path, *, half: bool = False, notes: dict[str, Any] | None = None) -> None:
    """Write a checkpoint. `half` stores float16, which is how weights are bundled."""
    tensors, header = describe_model(model)
    tensors |= model.state_dict()
    tensors = {name: value.half() if half and value.is_floating_point() else value for name, value in tensors.items()}
    write_tensors(path, tensors, header | {"notes": notes or {}})


def load(path: Path, expected: str | None = None) -> Denoiser:
    """The model in a checkpoint of ours, or in a file of a paper's authors, ready for inference."""
    tensors, header = read_any(path)
    model = _model_for(path, tensors, header)
    if expected not in (None, model.name):
        raise VdenoiseError(f"{path} holds weights for {model.name}, not {expected}. Pass --model {model.name}.")
    try:
        model.load_state_dict({name: tensor for name, tensor in tensors.items() if not name.startswith(_ESTIMATOR)})
    except RuntimeError as error:
        detail = str(error).splitlines()[1].strip()[:160]
        raise VdenoiseError(f"{path} does not fit {model.name}: {detail}") from error
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise VdenoiseError(f"{path} is damaged: some of its weights are not finite.")
    return model.eval()


def _model_for(path: Path, tensors: dict[str, Tensor], header: dict[str, Any]) -> Denoiser:
    if "model" in header:
        try:
            return described_model(tensors, header)
        except (VdenoiseError, KeyError, TypeError, ValueError, RuntimeError, StopIteration) as error:
            raise VdenoiseError(f"{path} describes a model that this vdenoise cannot build: {error}") from error
    for architecture in MODELS.values():
        if architecture.config_of_authors and (config := architecture.config_of_authors(tensors)):
            return architecture.make(config)
    raise VdenoiseError(f"{path} holds no weights of a model that vdenoise knows.")
