import argparse
import hashlib
import json
from pathlib import Path

import pytest
import safetensors.torch
import torch

from tests.support.clips import make_video
from tests.support.reading import pictures
from vdenoise.errors import VdenoiseError
from vdenoise.models.table import MODELS, build
from vdenoise.training.recipe import shipped_recipes
from vdenoise.weights import checkpoint
from vdenoise.weights.download import sha256_of
from vdenoise.weights.manifest import BUNDLED, manifest, noise_map_entry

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
        assert (header["model"], header["noise"]) == (entry.model, "map")
        assert {tensor.dtype for tensor in tensors.values() if tensor.is_floating_point()} == {torch.float16}
    assert sha256_of(noise_map_entry().bundled_path) == noise_map_entry().sha256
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
