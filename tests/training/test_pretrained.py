"""What a run starts from, and what it leaves alone."""

import re
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from tests.support.clips import save_frames, scene
from tests.support.models import CPU, NARROW
from vdenoise.errors import VdenoiseError
from vdenoise.models.flow.pwcnet import PwcNet
from vdenoise.models.flow.raft import Raft
from vdenoise.models.flow.spynet import SpyNet
from vdenoise.training.ranks import Ranks
from vdenoise.training.recipe import Phase, Recipe, read_recipe
from vdenoise.training.setup import train
from vdenoise.training.start import starting_model
from vdenoise.training.trainer import Paths
from vdenoise.weights import checkpoint
from vdenoise.weights.store import find_weights

RELEASED = Path(__file__).parents[1] / "released" / "0.1.0"


def as_mmagic(tensors):
    renamed = {re.sub(r"(\d)\.(?=weight|bias)", lambda k: f"{int(k[1]) // 2}.conv.", n): t for n, t in tensors.items()}
    return {"state_dict": renamed | {"mean": torch.zeros(1, 3, 1, 1)}}


FILES = {
    "basicsr": ("ncfl", "spynet", SpyNet, lambda tensors: {"params": tensors}),
    "mmagic": ("ivdnet", "spynet", SpyNet, as_mmagic),
    "raft": ("cascade", "raft", Raft, lambda tensors: {f"module.{name}": t for name, t in tensors.items()}),
    "pwc": ("stbn", "pwcnet", lambda: PwcNet(False), lambda ts: {n.replace("net", "module"): t for n, t in ts.items()}),
}


def tiny(name, **changes):
    shape = {"clip_size": 32, "clip_frames": 3, "phases": (Phase(batch=1, frames=2, crop=32),), "refresh": 0.0}
    small = {"pool": 2, "validation_clips": 1, "options": NARROW[name], "learning_rate": 1e-3}
    return replace(read_recipe(f"{name}-paper"), **shape | small | changes)


def stop(progress, loss):
    raise KeyboardInterrupt


def trained(recipe, folder, on_step=None):
    """The tensors of the run's state. It resumes if it can."""
    if not (folder / "photos").exists():
        save_frames(folder / "photos", scene(frames=1))
    paths = Paths(folder / "run.safetensors")
    try:
        train(recipe, folder / "photos", paths, Ranks(CPU), on_step=on_step)
    except KeyboardInterrupt:
        assert on_step
    return checkpoint.read_tensors(paths.state)[0]


@pytest.mark.parametrize("kind", FILES)
def test_a_published_flow_network_loads_and_stays_frozen_as_its_paper_says(kind, tmp_path):
    name, part, network, stored = FILES[kind]
    given = network().state_dict()
    torch.save(stored(given), tmp_path / "flow.pth")
    recipe = tiny(name, flow_weights=str(tmp_path / "flow.pth"), steps=3, vgg="")

    def has_moved(state):
        return any(not torch.equal(state[f"networks/model.{part}.{key}"], value) for key, value in given.items())

    assert has_moved(trained(recipe, tmp_path, stop)) == (name == "ivdnet")
    assert has_moved(trained(recipe, tmp_path)) == (name != "stbn")


def test_a_file_of_another_network_is_refused(tmp_path):
    torch.save(Raft().state_dict(), tmp_path / "raft.pth")
    with pytest.raises(VdenoiseError, match="no weights of this SpyNet"):
        starting_model(tiny("ncfl", flow_weights=str(tmp_path / "raft.pth")))
    with pytest.raises(VdenoiseError, match="has none"):
        starting_model(Recipe(model="ncfl", flow_weights=str(tmp_path / "raft.pth")))


def test_the_teacher_of_distillation_survives_a_resume(tmp_path):
    recipe = tiny("stbn", config="paper-distilled", teach_flow=0.0, steps=2)
    first = starting_model(recipe).pwcnet.state_dict()
    trained(recipe, tmp_path, stop)
    state = trained(recipe, tmp_path)
    assert all(torch.equal(state[f"training/{name}"], tensor) for name, tensor in first.items())
    assert not all(torch.equal(state[f"networks/model.pwcnet.{name}"], tensor) for name, tensor in first.items())


def test_restorers_start_from_swift():
    restorers = starting_model(Recipe(model="fastdvdnet")).restorers
    for restorer, preset in zip(restorers, ("fast", "balanced-0.2"), strict=True):
        assert torch.equal(restorer.body.tail.weight, find_weights("swift", preset).load().body.tail.weight)


@pytest.mark.parametrize("name", ["stbn", "fastdvdnet", "cascade", "ivdnet", "ncfl"])
def test_a_recipe_that_starts_from_a_released_checkpoint_gets_its_network(name):
    stored = checkpoint.load(RELEASED / f"{name}.safetensors")
    options = {key: value for key, value in vars(stored.config).items() if key != "generation"}
    model = starting_model(Recipe(model=name, init=str(RELEASED / f"{name}.safetensors"), options=options))
    assert all(torch.equal(tensor, stored.state_dict()[key]) for key, tensor in model.state_dict().items())


def test_a_recipe_with_an_option_of_a_released_network_gets_that_network_with_a_notice():
    model = starting_model(Recipe(model="ncfl", options={"widths": [8, 8]}), notify=(notices := []).append)
    assert (model.config.generation, model.config.widths) == (1, (8, 8))
    assert "vdenoise 0.1" in notices[0] and "'widths'" in notices[0]


def test_the_released_recipe_for_weather_still_starts():
    config = starting_model(Recipe(model="ncfl", config="compact-weather", init="compact")).config
    assert (config.weather, config.generation) == (True, 1)


def test_a_crop_that_suited_the_released_network_trains_the_new_one(tmp_path):
    save_frames(tmp_path / "data" / "clip", scene(frames=6, size=(48, 48)))
    shape = {"clip_size": 48, "clip_frames": 3, "phases": (Phase(batch=1, frames=2, crop=40),)}
    recipe = Recipe(model="ncfl", steps=2, pool=2, validation_clips=1, **shape)
    assert train(recipe, tmp_path / "data", Paths(tmp_path / "out.safetensors"), Ranks(CPU)).step == 2
