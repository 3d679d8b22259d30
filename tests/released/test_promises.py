"""What each release stored still opens, and gives its result. scripts/pin_release.py made the files."""

import json
import os
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import vdenoise
from scripts.pin_release import JOB_INPUT_TIME, JOB_INPUTS, changes_by
from tests.support.models import needs_kernels
from tests.support.reading import frame_times, mean_psnr, pictures
from vdenoise.training.recipe import Recipe, read_recipe
from vdenoise.training.start import starting_model
from vdenoise.weights import checkpoint
from vdenoise.weights.store import find_weights

HERE = Path(__file__).parent
RELEASES = sorted(path.parent for path in HERE.glob("*/changes.npz"))
RESULTS = [
    f"{release.name}/{name}"
    for release in RELEASES
    for name in np.load(release / "changes.npz")
    if name not in ("input", "recorded")
]
every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)


@pytest.fixture
def copy(release, tmp_path, monkeypatch):
    """The release's files, in the current folder."""
    shutil.copytree(release, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def stored(tmp_path):
    """Finds a checkpoint by a name such as 0.2.0/swift."""

    def find(name):
        # That release's whole network is still bundled, and shows what thinned ones cannot.
        if name == "0.2.0/default":
            return find_weights(None, "balanced-0.2").path
        if (path := HERE / f"{name}.safetensors").exists():
            return path
        with zipfile.ZipFile(path.with_name("thinned.zip")) as archive:
            return Path(archive.extract(path.name, tmp_path))

    return find


def distance_from_release(path, result):
    """How far its result is from the release's, as a share of what the release changed."""
    release, name = result.split("/")
    recorded = np.load(HERE / release / "changes.npz")
    precision = "int8" if name.endswith(" int8") else "float32"
    now, then = changes_by(path, recorded["input"], precision)[recorded.get("recorded", slice(None))], recorded[name]
    assert np.abs(then).mean() > 0.5 / 255
    return np.abs(now - then).mean() / np.abs(then).mean()


@pytest.mark.parametrize("result", [result for result in RESULTS if not result.endswith(" int8")])
def test_a_stored_checkpoint_gives_the_same_result(stored, result):
    assert distance_from_release(stored(result), result) < 0.01


@needs_kernels
@pytest.mark.parametrize("result", [result for result in RESULTS if result.endswith(" int8")])
def test_a_stored_checkpoint_gives_the_same_result_in_int8_but_for_rounding(stored, result):
    """CPUs with and without VNNI round the weights differently."""
    assert distance_from_release(stored(result.removesuffix(" int8")), result) < 0.08


@pytest.mark.parametrize("stage", ["steady-detail", "brightness-hold"])
def test_the_stored_results_show_each_finishing_stage(stored, stage, tmp_path):
    model = checkpoint.load(stored("0.2.0/default"))
    model.processing = replace(model.processing, finishing=tuple(set(model.processing.finishing) - {stage}))
    checkpoint.save(model, path := tmp_path / "without.safetensors")
    assert distance_from_release(path, "0.2.0/default") > 0.01


@every_release
def test_a_stored_recipe_reads_as_it_was_written(release):
    recipe = read_recipe(str(release / "recipe.toml"))
    assert (recipe.config, recipe.options["widths"], recipe.steps, recipe.phases[0].crop) == ("fast", [8] * 4, 12, 32)


@pytest.mark.parametrize("path", sorted(HERE.glob("*/settings.toml")), ids=lambda path: path.parent.name)
def test_stored_settings_keep_their_options_and_their_noise(path):
    options = vdenoise.Options.from_settings(path)
    assert (options.preset, options.strength, options.dust, len(options.sampled_noise)) == ("fast", 1.5, True, 1)


@pytest.mark.parametrize("config", ["", "best", "raw"])
def test_a_recipe_for_the_wider_default_of_earlier_releases_starts_from_it_whole(stored, config):
    start = find_weights(None, "balanced-0.2").path if config == "raw" else stored("0.2.0/swift")
    model = starting_model(Recipe(config=config, init="balanced" if config == "raw" else str(start)))
    assert (model.drafter or model).body.down[0].weight.equal(checkpoint.load(start).body.down[0].weight)


@every_release
def test_an_interrupted_training_run_carries_on(release, copy, cli):
    before = checkpoint.read_tensors(copy / "run.train" / "state.safetensors")[0]["networks/model.body.head.weight"]
    # An older run goes on by the recipe that it began with, although the shipped one has changed since.
    recipe = ["recipe.toml"] if release.name == vdenoise.__version__ else ["swift-fast", "--steps", 12]
    done = cli("train", "--recipe", *recipe, "--data", "photos", "-o", "run.safetensors", "--json")
    assert (done.json["step"], "resuming from step 6" in done.err) == (12, True)
    after = checkpoint.read_tensors(copy / "run.train" / "state.safetensors")[0]["networks/model.body.head.weight"]
    assert 0 < (after - before).norm() < 0.2 * before.norm()


@every_release
@pytest.mark.parametrize("source", JOB_INPUTS)
def test_an_unfinished_job_keeps_its_frames_and_ends_as_a_new_one_would(release, copy, run, source):
    os.utime(source, (JOB_INPUT_TIME, JOB_INPUT_TIME))
    (folder := Path(f"job-of-{source}")).rename((folder / "name").read_text())
    record = json.loads(next(copy.glob(".job.mp4.*/job.json")).read_text())
    mixes_weights = record["format_version"] < 4 and record["weights"] != find_weights(None, None).digest()
    done = run(source, "job.mp4", "--json")
    assert (done.json["resumed_frames"], done.json["frames"], "new weights" in done.err) == (48, 64, mixes_weights)
    assert frame_times(copy / "job.mp4") == pytest.approx(np.arange(64) / 25, abs=0.002)
    run(source, "new.mp4")
    results, new, noisy = (pictures(copy / name) for name in ("job.mp4", "new.mp4", source))
    for result, own, given in zip(results, new, noisy, strict=True):
        assert mean_psnr([result], [own]) > mean_psnr([given], [own]) + 3
