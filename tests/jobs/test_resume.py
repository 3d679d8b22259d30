import errno
import json
import os
import random
import signal
import subprocess
import time
import weakref
from dataclasses import make_dataclass, replace
from unittest import mock

import psutil
import pytest

import vdenoise
from tests.support.clips import ffmpeg, long_video, make_video
from tests.support.commands import COMMAND, assert_same_film, interrupt, wait_for
from tests.support.reading import frame_times, looks, mean_psnr, pictures
from vdenoise.jobs.run import Runner
from vdenoise.jobs.segments import SegmentWriter
from vdenoise.jobs.store import Store
from vdenoise.media.video.writer import VideoWriter
from vdenoise.weights.store import find_weights

SOURCES = {
    "variable.mkv": ("-fps_mode passthrough -enc_time_base 1/1000", "settb=1/1000,setpts='N*40+mod(N,3)*11'"),
    "open-gop.mp4": ("-x264-params open-gop=1:keyint=12:bframes=3:b-adapt=0:scenecut=0", ""),
    "interlaced.ts": ("-c:v mpeg2video -q:v 2 -bf 2 -flags +ildct+ilme", "setfield=tff"),
}


@pytest.mark.parametrize("name", SOURCES)
def test_an_interrupted_run_resumes_into_the_same_film(cli, run, tmp_path, name):
    source, output = long_video(tmp_path / name, *SOURCES[name]), tmp_path / "out.mkv"
    run(source, reference := tmp_path / "whole.mkv", "--codec", "ffv1")
    interrupt(source, output, 70, codec="ffv1")
    assert cli("run", source, output, "--codec", "ffv1", "--json").json["resumed_frames"] == 48
    assert_same_film(output, reference, source)
    assert looks(output) == looks(source)


@pytest.mark.parametrize("codec", ["libx264", "libx265", "libsvtav1", "libvpx-vp9"])
def test_segments_of_every_codec_join_into_a_file_that_decodes_cleanly(run, tmp_path, codec):
    options, filters = SOURCES["variable.mkv"]
    source = make_video(
        tmp_path / "in.mkv", "-pix_fmt", "yuv420p", *options.split(), size="64x64", frames=100, filters=filters
    )
    run(source, output := tmp_path / "out.mp4", "--codec", codec, "--strength", 0)
    ffmpeg("-xerror", "-i", output, "-enc_time_base", "1/1000", "-f", "null", "-")
    assert frame_times(output) == pytest.approx(frame_times(source), abs=0.002)
    assert mean_psnr(pictures(output), pictures(source)) > 33


@pytest.mark.parametrize(
    ("changed", "cause"), [("input", "another content"), ("options", "crf=20"), ("weights", "the weights were")]
)
def test_a_rerun_that_differs_is_refused_and_deletes_nothing_without_consent(cli, tmp_path, changed, cause):
    source, weights, output = long_video(tmp_path / "in.mkv"), tmp_path / "w.safetensors", tmp_path / "out.mkv"
    bundled = vdenoise.weights.manifest.manifest()["swift"]
    weights.write_bytes(bundled["fast"].bundled_path.read_bytes())
    interrupt(source, output, 60, strength=0.0, weights=str(weights))
    if changed == "input":
        long_video(source, filters="negate")
    if changed == "weights":
        weights.write_bytes(bundled["balanced"].bundled_path.read_bytes())
    command = ("run", source, output, "--strength", 0, "--weights", weights, *["--crf", 20] * (changed == "options"))
    refused = cli(*command)
    assert (refused.status, cause in refused.err, Store.beside(output).has_work) == (1, True, True)
    assert cli(*command, "--overwrite", "--json").json["resumed_frames"] == 0


def test_a_rerun_may_spell_out_defaults_and_meet_a_touched_and_renamed_input(run, tmp_path):
    source, output = long_video(tmp_path / "in.mkv"), tmp_path / "out.mkv"
    interrupt(source, output, 60, strength=0.0)
    (renamed := source.rename(tmp_path / "renamed.mkv")).touch()
    defaults = ("--preset", "balanced", "--codec", "libx264", "--crf", 16, "--depth", 8, "--chroma-strength", 0)
    assert run(renamed, output, "--strength", 0, *defaults, "--json").json["resumed_frames"] == 48


def test_a_job_goes_on_with_its_own_weights_after_an_upgrade(run, tmp_path, monkeypatch):
    source, output = long_video(tmp_path / "in.mkv"), tmp_path / "out.mkv"
    run(source, reference := tmp_path / "whole.mkv", "--preset", "fast", "--codec", "ffv1")
    interrupt(source, output, 60, preset="fast", codec="ffv1")
    renewed = find_weights(None, "white").path
    monkeypatch.setattr(Runner, "weights", lambda *_, **__: replace(find_weights(None, "fast"), path=renewed))
    assert run(source, output, "--preset", "fast", "--codec", "ffv1", "--json").json["resumed_frames"] == 48
    assert_same_film(output, reference, source)


def test_an_unfinished_job_of_a_newer_format_is_left_alone(cli, tmp_path):
    source, output = long_video(tmp_path / "in.mkv"), tmp_path / "out.mkv"
    interrupt(source, output, 60, strength=0.0)
    folder = Store.beside(output).folder
    (folder / "job.json").write_text(json.dumps({"format_version": 99}))
    assert "newer vdenoise" in cli("run", source, output, "--strength", 0).err
    assert list(folder.glob("*.segment"))


def test_a_full_disk_is_explained_and_the_job_resumes(cli, tmp_path, monkeypatch):
    source, add = long_video(tmp_path / "in.mkv"), SegmentWriter.add

    def add_until_full(self, output, records):
        if list(tmp_path.glob(".*/*.segment")):
            raise OSError(errno.ENOSPC, "No space left on device")
        add(self, output, records)

    command = ("run", source, tmp_path / "out.mkv", "--strength", 0, "--json")
    with monkeypatch.context() as patch:
        patch.setattr(SegmentWriter, "add", add_until_full)
        full = cli(*command)
    assert (full.status, "no space left" in full.err) == (1, True)
    assert cli(*command).json["resumed_frames"] == 48


KILLED = 1 if os.name == "nt" else -9


@pytest.fixture
def ctrl_c_is_heard():
    """A shell's background job ignores SIGINT, and would pass that on to the commands it starts."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("ctrl_c_is_heard")
def test_a_run_that_is_killed_again_and_again_finishes_the_same(cli, run, tmp_path):
    source, output, rng = long_video(tmp_path / "in.mp4", frames=400), tmp_path / "out.mkv", random.Random(0)
    options, folder = ("--codec", "ffv1", "--preset", "fast"), Store.beside(output).folder
    # Windows cannot send Ctrl-C to one process alone.
    for segments, is_killed in enumerate((True, os.name == "nt", True), start=1):
        process = subprocess.Popen([*COMMAND, "run", source, output, *options], stderr=subprocess.PIPE)
        found = len(list(folder.glob("*.segment")))
        wait_for(lambda found=found: len(list(folder.glob("*.segment"))) > found, process)
        if segments == 1:
            psutil.Process(process.pid).suspend()
            assert "another vdenoise is already writing" in cli("run", source, output, *options).err
            psutil.Process(process.pid).resume()
        time.sleep(rng.uniform(0, 0.1))
        process.kill() if is_killed else process.send_signal(signal.SIGINT)
        assert b"Traceback" not in process.communicate()[1]
        assert (process.returncode, output.exists()) == (KILLED if is_killed else 130, False)
    assert cli("run", source, output, *options, "--json").json["resumed_frames"] >= 3 * 48
    run(source, reference := tmp_path / "whole.mkv", *options)
    assert_same_film(output, reference, source)


def test_an_encoder_is_let_go_before_the_next_segment_starts(tmp_path, monkeypatch):
    make, alive, counts = VideoWriter.encoder, weakref.WeakSet(), []

    def encoder(writer):
        counts.append(len(alive))
        alive.add(made := make(writer))
        return made

    monkeypatch.setattr(VideoWriter, "encoder", encoder)
    vdenoise.denoise_file(long_video(tmp_path / "in.mp4"), tmp_path / "out.mp4", vdenoise.Options(preset="fast"))
    assert len(counts) >= 3 and not any(counts)


def test_a_new_option_does_not_discard_an_unfinished_job(cli, tmp_path):
    source, output = long_video(tmp_path / "in.mkv"), tmp_path / "out.mkv"
    interrupt(source, output, 60, strength=0.0)
    with_one_more = make_dataclass("Later", [("later", int, 7)], bases=(vdenoise.Options,), frozen=True, kw_only=True)
    with mock.patch("vdenoise.options.Options", with_one_more):
        assert vdenoise.denoise_file(source, output, with_one_more(strength=0.0), on_notice=print).resumed_frames == 48
