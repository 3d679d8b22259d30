"""What each release offered keeps working, and what it stored still opens. scripts/pin_release.py made the files."""

import inspect
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import typer.main

import vdenoise
from scripts.pin_release import JOB_INPUT_TIME, JOB_INPUTS, changes_by, key_paths
from tests.support.reading import frame_times, pictures
from vdenoise.cli.app import make_app
from vdenoise.nn.int8 import cpu_has_int8_kernels
from vdenoise.training.recipe import Recipe, read_recipe
from vdenoise.training.start import starting_model
from vdenoise.weights import checkpoint
from vdenoise.weights.store import find_weights

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
CHECKPOINTS = [path for release in RELEASES for path in sorted(release.glob("*.safetensors"))]
IN_INTEGERS = [path for path in CHECKPOINTS if f"{path.stem} int8" in np.load(path.with_name("changes.npz"))]
every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)


def with_release(path):
    return f"{path.parent.name}/{path.stem}"


def offered(release, what):
    return json.loads((release / "interface.json").read_text())[what]


@pytest.fixture
def copy(release, tmp_path, monkeypatch):
    """The release's files, in the current folder."""
    shutil.copytree(release, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    Path("videos").mkdir()
    shutil.copy("in.mkv", "videos")
    return tmp_path


@every_release
def test_every_command_and_flag_is_still_there(release):
    commands = typer.main.get_command(make_app()).commands
    for name, flags in offered(release, "flags").items():
        assert set(flags) <= {flag for parameter in commands[name].params for flag in parameter.opts}


@every_release
def test_every_public_name_still_takes_its_parameters(release):
    assert set(offered(release, "names")) <= set(vdenoise.__all__)
    for name, parameters in offered(release, "parameters").items():
        assert [p for p in inspect.signature(getattr(vdenoise, name)).parameters if p in parameters] == parameters


@every_release
def test_every_name_of_weights_is_still_known(release, cli):
    known = {f"{entry['model']}/{entry['name']}" for entry in cli("models", "--json").json["models"]}
    assert set(offered(release, "weights")) <= known


@pytest.mark.usefixtures("few_crops")
@pytest.mark.parametrize("release", RELEASES[-1:], ids=lambda release: release.name)
@pytest.mark.parametrize("line", sorted({line for release in RELEASES for line in offered(release, "json")}))
def test_every_json_key_of_any_release_is_still_printed(line, copy, cli):
    keys = {key for release in RELEASES for key in offered(release, "json").get(line, [])}
    assert keys <= key_paths(cli(*line.split(), "--json").json)


def distance_from_release(path, precision):
    """How far the results in `precision` are from the release's, as a share of what the release changed."""
    stored = np.load(path.with_name("changes.npz"))
    then = stored[path.stem if precision == "float32" else f"{path.stem} {precision}"]
    now = changes_by(path, stored["input"], precision)[stored.get("recorded", slice(None))]
    assert np.abs(then).mean() > 0.5 / 255
    return np.abs(now - then).mean() / np.abs(then).mean()


@pytest.mark.parametrize("path", CHECKPOINTS, ids=with_release)
def test_a_stored_checkpoint_gives_the_same_result(path):
    assert distance_from_release(path, "float32") < 0.01


@pytest.mark.skipif(not cpu_has_int8_kernels(), reason="this CPU has no 8-bit kernels")
@pytest.mark.parametrize("path", IN_INTEGERS, ids=with_release)
def test_a_stored_checkpoint_gives_the_same_result_in_int8_but_for_rounding(path):
    """CPUs with and without VNNI round the weights differently."""
    assert distance_from_release(path, "int8") < 0.08


@pytest.mark.parametrize("stage", ["steady-detail", "brightness-hold"])
def test_the_stored_results_show_each_finishing_stage(stage, tmp_path):
    release = RELEASES[0].with_name("0.2.0")
    model = checkpoint.load(release / "swift.safetensors")
    model.processing = model.processing.without(stage)
    checkpoint.save(model, tmp_path / "swift.safetensors")
    shutil.copy(release / "changes.npz", tmp_path)
    assert distance_from_release(tmp_path / "swift.safetensors", "float32") > 0.01


@every_release
def test_a_stored_recipe_reads_as_it_was_written(release):
    recipe = read_recipe(str(release / "recipe.toml"))
    assert (recipe.config, recipe.options["widths"], recipe.steps, recipe.phases[0].crop) == ("fast", [8] * 4, 12, 32)


@pytest.mark.parametrize(("config", "init"), [("", "0.2.0/swift.safetensors"), ("raw", "balanced")])
def test_a_recipe_for_the_wider_default_of_earlier_releases_starts_from_it_whole(config, init, monkeypatch):
    monkeypatch.chdir(RELEASES[0].parent)
    model = starting_model(Recipe(config=config, init=init))
    released = checkpoint.load(Path("0.2.0/swift.safetensors"))
    assert model.body.down[0].weight.equal(released.body.down[0].weight)


@every_release
@pytest.mark.parametrize("recipe", [["recipe.toml"], ["swift-fast", "--steps", 12]], ids=["its own", "since changed"])
def test_an_interrupted_training_run_carries_on(release, copy, cli, recipe):
    if release.name == vdenoise.__version__ and recipe != ["recipe.toml"]:
        pytest.skip("no recipe has changed since this release")
    before = checkpoint.read_tensors(copy / "run.train" / "state.safetensors")[0]["networks/model.body.head.weight"]
    done = cli("train", "--recipe", *recipe, "--data", "photos", "-o", "run.safetensors", "--json")
    assert (done.json["step"], "resuming from step 6" in done.err) == (12, True)
    after = checkpoint.read_tensors(copy / "run.train" / "state.safetensors")[0]["networks/model.body.head.weight"]
    assert 0 < (after - before).norm() < 0.2 * before.norm()


@every_release
@pytest.mark.parametrize("source", JOB_INPUTS)
def test_an_unfinished_job_keeps_its_frames_although_the_weights_are_new(release, copy, cli, source):
    os.utime(source, (JOB_INPUT_TIME, JOB_INPUT_TIME))
    (stored := Path(f"job-of-{source}")).rename((stored / "name").read_text())
    are_new = (
        json.loads(next(copy.glob(".job.mp4.*/job.json")).read_text())["weights"] != find_weights(None, None).digest()
    )
    done = cli("run", source, "job.mp4", "--json")
    assert (done.json["resumed_frames"], done.json["frames"], "new weights" in done.err) == (48, 64, are_new)
    assert frame_times(copy / "job.mp4") == pytest.approx(np.arange(64) / 25, abs=0.002)
    for result, noisy in zip(pictures(copy / "job.mp4"), pictures(copy / source), strict=True):
        assert np.std(result.planes[0] - noisy.planes[0]) < 0.05
