import argparse
import hashlib
import json
from dataclasses import replace
from pathlib import Path

import pytest
import safetensors.torch
import torch

from tests.support.clips import make_video
from tests.support.reading import pictures
from vdenoise.errors import VdenoiseError
from vdenoise.models.processing import Processing
from vdenoise.models.swift import config as swift_config
from vdenoise.models.table import MODELS, build
from vdenoise.noise.eigenvalue import EigenvalueEstimator
from vdenoise.noise.estimator import NoiseEstimator
from vdenoise.training.recipe import shipped_recipes
from vdenoise.weights import checkpoint
from vdenoise.weights.download import sha256_of
from vdenoise.weights.manifest import BUNDLED, detectors, manifest

AUTHORS_LAYOUTS = {
    "stbn": (304, "e2c4b5a6d157d5831f2961df83b577d123d7a6405ef80801261c1c69ffd78109"),
    "fastdvdnet": (162, "080f9ad60fd42564b9305dd0520fa8568cc9724cc9a23acc60d1751a0ea0a44d"),
}
"""The count and SHA-256 of the sorted `name shape` lines of the authors' own state dicts."""


@pytest.mark.parametrize("name", AUTHORS_LAYOUTS)
def test_the_paper_configuration_has_the_authors_names_and_shapes(name):
    lines = sorted(
        f"{key} {'x'.join(map(str, value.shape)) or 'scalar'}"
        for key, value in build(name, "paper").state_dict().items()
    )
    assert (len(lines), hashlib.sha256("\n".join(lines).encode()).hexdigest()) == AUTHORS_LAYOUTS[name]


@pytest.mark.parametrize(
    ("name", "config", "options"),
    [
        ("fastdvdnet", "paper", {}),
        ("fastdvdnet", "paper", {"bias": True}),
        ("stbn", "paper", {}),
        ("stbn", "paper-distilled", {}),
    ],
)
def test_a_file_in_the_authors_format_loads_and_runs(cli, tmp_path, name, config, options):
    model = build(name, config, options)
    tensors = {f"module.{key}": value for key, value in model.state_dict().items()}
    wrapped = {"args": argparse.Namespace(lr=1e-4), "state_dict": tensors, "optimizer": {}, "scheduler": {}}
    torch.save(
        wrapped if name == "stbn" else tensors,
        path := tmp_path / "model.pth",
        _use_new_zipfile_serialization=name == "stbn",
    )
    assert checkpoint.load(path).config == model.config
    source = make_video(tmp_path / "in.mp4", size="22x18", frames=2)
    assert cli("run", source, tmp_path / "out.mp4", "--weights", path, "--json").json["model"] == name
    assert len(pictures(tmp_path / "out.mp4")) == 2


def test_bundled_weights_match_the_manifest_and_the_budget():
    assert list(manifest()) == list(MODELS)
    bundled = [entry for named in manifest().values() for entry in named.values() if entry.source == "bundled"]
    for entry in bundled:
        assert sha256_of(entry.bundled_path) == entry.sha256
        assert entry.command.split()[3] in shipped_recipes()
        tensors, header = checkpoint.read_tensors(entry.bundled_path)
        assert header["model"] == entry.model and (header["estimator"], header["format_version"]) == (
            "learned",
            checkpoint.FORMAT_VERSION,
        )
        assert {tensor.dtype for tensor in tensors.values() if tensor.is_floating_point()} == {torch.float16}
    assert all(sha256_of(entry.bundled_path) == entry.sha256 for entry in detectors().values())
    assert sum(path.stat().st_size for path in BUNDLED.iterdir()) < 25e6


class Payload:
    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return Path.touch, (self.marker,)


def test_pickled_code_is_refused_and_never_runs(tmp_path):
    torch.save({"state_dict": Payload(tmp_path / "ran")}, tmp_path / "bad.pth")
    with pytest.raises(VdenoiseError, match="pickled code"):
        checkpoint.load(tmp_path / "bad.pth")
    assert not (tmp_path / "ran").exists()


def test_other_checkpoints_are_refused_with_the_reason(tmp_path):
    checkpoint.save(model := build("swift", "fast"), path := tmp_path / "w.safetensors")
    with pytest.raises(VdenoiseError, match="weights for swift, not stbn"):
        checkpoint.load(path, "stbn")
    for damaged in (path.read_bytes()[:-100], b"", b"PK junk"):
        path.write_bytes(damaged)
        with pytest.raises(VdenoiseError, match="damaged"):
            checkpoint.load(path)
    safetensors.torch.save_file(model.state_dict(), path, {"vdenoise": json.dumps({"format_version": 99})})
    with pytest.raises(VdenoiseError, match="format version 99"):
        checkpoint.load(path)


@pytest.mark.parametrize("name", ["stbn", "fastdvdnet", "cascade", "ivdnet", "ncfl"])
def test_a_checkpoint_holds_the_shape_of_its_restorer_and_its_treatment(name, tmp_path, monkeypatch):
    model = build(name, options={"restorer": {"widths": [8, 16, 16, 24], "hidden": 2}})
    model.processing = Processing(EigenvalueEstimator(), ("brightness-hold",), lead_in=3)
    checkpoint.save(model, tmp_path / "w.safetensors")
    for preset, config in swift_config.CONFIGS.items():
        monkeypatch.setitem(swift_config.CONFIGS, preset, replace(config, widths=(8, 8, 8, 8)))
    loaded = checkpoint.load(tmp_path / "w.safetensors")
    assert (loaded.config, loaded.processing.finishing, loaded.processing.lead_in) == (
        model.config,
        ("brightness-hold",),
        3,
    )
    assert isinstance(loaded.processing.estimator, EigenvalueEstimator)
    assert loaded.config.restorer.widths == (8, 16, 16, 24)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"estimator": "later"}, "estimator 'later'"),
        ({"finishing": ["blur"]}, "stage 'blur'"),
        ({"config": {}}, "lacks"),
    ],
)
def test_a_header_that_cannot_be_followed_is_refused(tmp_path, change, cause):
    model = build("swift", "fast")
    tensors, header = checkpoint.describe_model(model)
    checkpoint.write_tensors(tmp_path / "w", tensors | model.state_dict(), header | change)
    with pytest.raises(VdenoiseError, match=cause):
        checkpoint.load(tmp_path / "w")


def test_a_checkpoint_holds_its_own_estimator(tmp_path):
    model = build("swift", "fast")
    model.processing = Processing(NoiseEstimator())
    checkpoint.save(model, tmp_path / "w")
    assert checkpoint.load(tmp_path / "w").processing.estimator.tail.weight.equal(
        model.processing.estimator.tail.weight
    )
