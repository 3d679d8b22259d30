"""Originals and other files stay as they are, and an output is whole or absent, whatever happens during a run."""

import os
import random
import shutil
from contextlib import suppress
from pathlib import Path

import cv2
import numpy as np
import pytest

import vdenoise
from tests.support.clips import long_video, make_video, save_frames, scene
from tests.support.commands import interrupt, symlink
from tests.support.reading import audio_tracks, frame_times, names_in, raw_samples
from vdenoise.jobs import filling
from vdenoise.jobs.store import Store
from vdenoise.media.video.writer import VideoWriter

COPY = {"strength": 0.0, "codec": "ffv1"}
"""The output must then hold exactly the samples of the input."""
COPY_FLAGS = ("--strength", 0, "--codec", "ffv1")


def run_while(action, source, output, at, **options):
    """Do `action` when `at` frames are done. Returns the notices."""
    notices, pending = [], [action]

    def progress(done, total):
        if done == at and pending:
            pending.pop()()

    vdenoise.denoise_file(source, output, vdenoise.Options(**options), on_progress=progress, on_notice=notices.append)
    return notices


def assert_is_copy(output, source):
    assert raw_samples(output, "yuv420p") == raw_samples(source, "yuv420p")
    assert frame_times(output) == pytest.approx(frame_times(source), abs=0.002)
    assert audio_tracks(output) == audio_tracks(source)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.fixture
def film(tmp_path):
    return long_video(tmp_path / "in.mkv", "-c:v ffv1")


@pytest.fixture
def frames(tmp_path):
    return save_frames(tmp_path / "frames", scene(frames=6, size=(32, 48)))


def test_an_original_in_the_output_folder_is_never_replaced_but_an_earlier_output_is(cli, tmp_path):
    (day := tmp_path / "clips" / "day2").mkdir(parents=True)
    for path in (day.parent / "a.mkv", day.parent / "b.mkv"):
        make_video(path)
    original = make_video(day / "a.mkv", frames=3).read_bytes()
    for _ in range(2):
        done = cli("run", day.parent, day, "-y", *COPY_FLAGS)
        assert (done.status, done.err.count("may be an original")) == (1, 1)
        assert (day / "a.mkv").read_bytes() == original
        assert len(frame_times(day / "b.mkv")) == 8


@pytest.mark.parametrize("link", [os.link, symlink])
def test_another_name_of_the_input_is_not_an_output(cli, film, tmp_path, link):
    link(film, other := tmp_path / "other.mkv")
    before = film.read_bytes()
    assert cli("run", film, other, "-y", *COPY_FLAGS).status == 1
    assert film.read_bytes() == other.read_bytes() == before


def test_one_frame_of_the_input_is_not_an_output(cli, frames):
    before = contents(frames)
    assert cli("run", frames / "%d.png", frames / "3.png", "-y", "--strength", 0).status == 1
    assert contents(frames) == before


def test_a_file_that_appears_under_the_outputs_name_stays_and_so_does_the_work(cli, film, tmp_path):
    output = tmp_path / "out.mkv"
    with pytest.raises(vdenoise.VdenoiseError, match="already exists"):
        run_while(lambda: output.write_text("mine"), film, output, 5, **COPY)
    assert output.read_text() == "mine"
    assert cli("run", film, output, "-y", "--json", *COPY_FLAGS).json["resumed_frames"] == 110
    assert_is_copy(output, film)


def test_a_frame_that_appears_in_the_output_folder_stays(frames, tmp_path):
    (output := tmp_path / "out").mkdir()
    with pytest.raises(vdenoise.VdenoiseError, match="already exists"):
        run_while(lambda: (output / "4.png").write_text("mine"), frames, output, 2, strength=0)
    assert contents(output) == {"4.png": b"mine"}


@pytest.mark.parametrize("replace", [Path.replace, shutil.copyfile], ids=["renamed over", "written into"])
def test_an_input_that_changes_during_a_run_gives_no_output(film, tmp_path, replace):
    if os.name == "nt" and replace is Path.replace:
        pytest.skip("Windows itself refuses to rename over a file that is open")
    other = long_video(tmp_path / "other.mkv", "-c:v ffv1", "negate")
    with pytest.raises(vdenoise.VdenoiseError, match=r"changed or moved while|is damaged"):
        run_while(lambda: replace(other, film), film, tmp_path / "out.mkv", 60, **COPY)
    assert not (tmp_path / "out.mkv").exists()


@pytest.mark.parametrize("is_killed", [False, True], ids=["Ctrl-C", "killed"])
def test_a_folder_that_exists_gets_all_its_frames_or_none(run, frames, tmp_path, monkeypatch, is_killed):
    output = save_frames(tmp_path / "out", scene(frames=2, size=(16, 16)))
    (output / "notes.txt").write_text("mine")
    before, give_name = contents(output), filling.give_name

    def stop_at_the_fourth(file, name, **how):
        if file.name == "3.png":
            if is_killed:
                patch.setattr(filling, "undo_filling", lambda folder, pattern: None)
            raise KeyboardInterrupt
        give_name(file, name, **how)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(filling, "give_name", stop_at_the_fourth)
        vdenoise.denoise_file(frames, output, vdenoise.Options(strength=0.0, overwrite=True))
    assert (contents(output) == before) != is_killed
    assert run(frames, output, "--strength", 0, "-y", "--json").json["resumed_frames"] == 6
    assert names_in(output) == [*names_in(frames), "notes.txt"]
    assert np.array_equal(cv2.imread(str(output / "0.png")), cv2.imread(str(frames / "0.png")))


def test_an_overwritten_pattern_keeps_no_older_frames(run, frames, tmp_path):
    run(frames, pattern := tmp_path / "out" / "a%02d.png", "--strength", 0)
    (pattern.parent / "b05.png").write_text("of another sequence")
    assert "older frame" in run(frames, pattern, "--strength", 0, "--start", 0.16, "-y").err
    assert names_in(pattern.parent) == ["a01.png", "a02.png", "b05.png"]


def test_an_output_that_lacks_frames_is_not_given_its_name(cli, film, tmp_path, monkeypatch):
    write = VideoWriter.write
    monkeypatch.setattr(VideoWriter, "write", lambda self, coded, path: write(self, lambda: [*coded()][:-7], path))
    done = cli("run", film, output := tmp_path / "out.mkv", *COPY_FLAGS)
    assert (done.status, "103 frames of 110" in done.err, output.exists()) == (1, True, False)


def overwritten(path, rng):
    data = bytearray(path.read_bytes())
    if data:
        data[rng.randrange(len(data))] ^= 1 << rng.randrange(8)
    path.write_bytes(data)


def truncated(path, rng):
    os.truncate(path, rng.randrange(path.stat().st_size + 1))


def deleted(path, rng):
    path.unlink()


def copied(path, rng):
    shutil.copy(path, path.with_stem(rng.choice([f"{path.stem} (1)", f"{path.stem}0", "0_40_1"])))


def renamed(path, rng):
    path.replace(path.with_stem(f"{rng.randrange(4000)}_{2**62}_48"))


DAMAGES = [overwritten, truncated, deleted, copied, renamed]


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("file", ["*.segment", "job.json"])
def test_what_was_damaged_since_an_interruption_is_redone(run, film, tmp_path, file, damage):
    interrupt(film, output := tmp_path / "out.mkv", 100, **COPY)
    damage(min(Store.beside(output).folder.glob(file)), random.Random(0))
    run(film, output, *COPY_FLAGS)
    assert_is_copy(output, film)
    assert not Store.beside(output).folder.exists()


def test_only_the_damaged_segment_is_redone_and_the_user_is_told(run, film, tmp_path):
    interrupt(film, output := tmp_path / "out.mkv", 100, **COPY)
    overwritten(min(Store.beside(output).folder.glob("*.segment")), random.Random(0))
    done = run(film, output, "--json", *COPY_FLAGS)
    assert (done.json["resumed_frames"], "damaged" in done.err) == (48, True)


@pytest.mark.parametrize("seed", range(12))
def test_a_job_that_is_interrupted_and_damaged_at_random_ends_in_the_right_file_or_a_clear_error(film, tmp_path, seed):
    rng, output = random.Random(seed), tmp_path / "out.mkv"
    folder = Store.beside(output).folder

    def damage():
        files = sorted(path for path in folder.glob("*") if path.is_file() and path.name != "lock")
        if files:
            rng.choice(DAMAGES)(rng.choice(files), rng)

    def damage_and_stop():
        damage()
        raise KeyboardInterrupt

    for _ in range(4):
        with suppress(KeyboardInterrupt, vdenoise.VdenoiseError):
            run_while(rng.choice([damage, damage_and_stop]), film, output, rng.randint(1, 110), **COPY)
        if output.exists():
            assert_is_copy(output, film)
            output.unlink()
        damage()
    # Work that can no longer be known for this job's is deleted only with consent.
    vdenoise.denoise_file(film, output, vdenoise.Options(**COPY, overwrite=True), on_notice=print)
    assert_is_copy(output, film)
