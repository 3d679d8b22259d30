"""No file of a folder is passed over in silence, and any name or value gives a result or a clear error."""

import sys
from fractions import Fraction

import numpy as np
import pytest
import torch

import vdenoise
from tests.support.clips import make_video, save_frames, scene
from tests.support.commands import symlink
from tests.support.reading import frame_times, names_in
from vdenoise.data.collection import VIDEOS
from vdenoise.files import visible_files
from vdenoise.jobs.job import Job
from vdenoise.training.recipe import read_recipe

COPY = ("--strength", 0)
ONLY_LINUX = pytest.mark.skipif(sys.platform != "linux", reason="other systems have no such names")


@pytest.fixture
def clips(tmp_path):
    (folder := tmp_path / "clips").mkdir()
    for name in ("a.mkv", "b.mkv"):
        make_video(folder / name, frames=3)
    return folder


def test_frames_beside_a_video_are_named_or_taken(run, tmp_path):
    frames = save_frames(tmp_path / "frames", scene(frames=4, size=(32, 48)))
    make_video(frames / "reference.mkv", frames=3)
    assert "4 other file(s)" in run(frames, tmp_path / "out", *COPY).err
    assert "reference.mkv" in run(frames, tmp_path / "out.mkv", *COPY).err
    assert len(frame_times(tmp_path / "out.mkv")) == 4


def test_videos_beside_a_raw_photo_are_denoised_and_the_photo_is_named(run, clips, tmp_path):
    (clips / "photo.dng").write_bytes(b"raw")
    assert "photo.dng" in run(clips, tmp_path / "out", *COPY).err
    assert names_in(tmp_path / "out") == ["a.mkv", "b.mkv"]


def test_linked_folders_are_followed_but_not_in_circles(run, clips, tmp_path):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    make_video(elsewhere / "c.mkv", frames=3)
    symlink(elsewhere, clips / "linked")
    symlink(clips, elsewhere / "back")
    symlink(tmp_path / "nothing", clips / "gone.mkv")
    assert "gone.mkv is a link that leads nowhere" in run(clips, output := tmp_path / "out", *COPY).err
    assert visible_files(output, VIDEOS, deep=True) == [output / name for name in ("a.mkv", "b.mkv", "linked/c.mkv")]


@pytest.mark.parametrize("allocate", [np.empty, torch.empty])
def test_a_file_too_large_for_memory_does_not_stop_the_rest(cli, clips, tmp_path, monkeypatch, allocate):
    work = Job.work
    monkeypatch.setattr(
        Job, "work", lambda job, *rest: work(job, *rest) if job.source_name.stem == "b" else allocate(2**58)
    )
    done = cli("run", clips, tmp_path / "out", *COPY)
    assert (done.status, "not enough memory for" in done.err, names_in(tmp_path / "out")) == (1, True, ["b.mkv"])


def test_a_new_folder_may_have_a_dot(run, clips, tmp_path):
    run(clips, tmp_path / "clean.v2", *COPY)
    run(save_frames(tmp_path / "frames", scene(frames=2, size=(32, 48))), f"{tmp_path}/frames.v2/", *COPY)
    assert [len(names_in(tmp_path / name)) for name in ("clean.v2", "frames.v2")] == [2, 2]


@pytest.mark.parametrize(
    "stem",
    [
        "\N{GRINNING FACE}" * 62,
        "x" * 251,
        "夜 ночь",
        pytest.param("caf\udce9", marks=ONLY_LINUX),
    ],
    ids=["emoji", "long", "other scripts", "Latin-1"],
)
@pytest.mark.parametrize("suffix", [".mkv", ".png", ".tif", ".exr", ".y4m"])
def test_any_name_that_the_file_system_takes_is_read_and_written(cli, tmp_path, stem, suffix):
    if sys.platform == "win32" and suffix == ".tif" and len(stem) > 50:
        pytest.skip("tifffile resolves the path, which Wine cannot do beyond 260 characters")
    assert cli("run", make_video(tmp_path / "in.png", frames=1), named := tmp_path / (stem + suffix), *COPY).status == 0
    assert cli("run", named, tmp_path / "again.mkv", "--json", *COPY).json["frames"] == 1


@ONLY_LINUX
@pytest.mark.parametrize("name", ["a\x1b[31mb.mkv", "a\x9b2Jb.mkv", "a\rb.mkv"])
def test_control_codes_in_a_name_do_not_reach_the_terminal(cli, clips, tmp_path, name):
    for status in (0, 1):
        done = cli("run", clips / "a.mkv", tmp_path / name, *COPY)
        assert (done.status, "b.mkv" in done.err, name in done.err) == (status, True, False)


@pytest.mark.parametrize("choice", [[], ["--preset", "fast"], ["--weights", "fast"]])
def test_a_file_with_the_name_of_a_preset_is_not_taken_for_weights(run, clips, monkeypatch, choice):
    monkeypatch.chdir(clips)
    for name in ("fast", "balanced"):
        (clips / name).write_text("my notes")
    assert run("a.mkv", "out.mkv", *choice, "--json").json["model"] == "swift"


def test_noise_that_was_not_measured_is_not_reported_as_zero(cli, clips, tmp_path):
    done = cli("run", clips / "a.mkv", tmp_path / "out.mkv", "--dust", *COPY, "--json")
    assert (done.json["noise"], "noise was" in done.err) == ({"luma": None, "chroma": None}, False)


@pytest.mark.parametrize(("given", "meant"), [(24, 24), (29.97, Fraction(30000, 1001)), ("50/2", 25), (np.int64(8), 8)])
def test_options_take_a_frame_rate_as_programs_write_it(given, meant):
    rate = vdenoise.Options(fps=given).fps
    assert (rate, type(rate)) == (meant, Fraction)


@pytest.mark.parametrize("wrong", [{"strength": "strong"}, {"tile": 1.5}, {"fps": "fast"}, {"weights": 3}])
def test_an_option_of_the_wrong_kind_is_named(wrong):
    with pytest.raises(vdenoise.UsageError, match=next(iter(wrong))):
        vdenoise.Options(**wrong)


@pytest.mark.parametrize("line", ["learning_rate = nan", "learning_rate = inf", "average = 2", "minutes = -1"])
def test_a_recipe_with_an_impossible_number_is_refused(tmp_path, line):
    (recipe := tmp_path / "recipe.toml").write_text(f'format_version = 1\nmodel = "swift"\n{line}\n')
    with pytest.raises(vdenoise.UsageError, match=line.split()[0]):
        read_recipe(str(recipe))


@pytest.mark.parametrize("changed", ["input", "options"])
def test_an_output_of_another_input_or_of_other_settings_is_not_skipped(cli, run, clips, tmp_path, changed):
    run(clips, output := tmp_path / "out", *COPY)
    if changed == "input":
        make_video(clips / "a.mkv", frames=5)
    done = cli("run", clips, output, *COPY, *["--crf", 30] * (changed == "options"))
    assert (done.status, "a.mkv" in done.err, "--overwrite" in done.err) == (1, True, True)
