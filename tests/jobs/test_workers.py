import secrets
import socket
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

import vdenoise
from tests.support.clips import long_video, make_video
from tests.support.commands import COMMAND, assert_same_film, wait_for
from vdenoise.jobs import workers
from vdenoise.jobs.store import Store

OPTIONS = ("--codec", "ffv1", "--preset", "fast")


def test_two_devices_make_the_same_film_as_one(run, tmp_path):
    source = long_video(tmp_path / "in.mp4")
    run(source, tmp_path / "one.mkv", *OPTIONS, "--precision", "float32")
    run(source, tmp_path / "two.mkv", *OPTIONS, "--precision", "float32", "--device", "cpu,cpu")
    assert_same_film(tmp_path / "two.mkv", tmp_path / "one.mkv", source, least_psnr=60)


@pytest.mark.parametrize(
    ("cores", "gigabytes", "frames", "expected"),
    [(2, 64, 9000, 1), (16, 64, 9000, 4), (64, 256, 9000, 16), (64, 7, 9000, 2), (64, 256, 300, 2), (64, 256, 50, 1)],
)
def test_workers_are_as_many_as_cores_memory_and_length_allow(cores, gigabytes, frames, expected, monkeypatch):
    monkeypatch.setattr(workers, "usable_cores", lambda: cores)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=gigabytes * 2**30))
    assert workers.cpu_workers(frames, 1920 * 1080) == expected


def test_the_command_shares_one_file_among_many_cores_unasked(cli, tmp_path, monkeypatch):
    source, pools, on_devices = long_video(tmp_path / "in.mp4"), [], workers._on_devices
    monkeypatch.setattr(workers, "cpu_workers", lambda frames, pixels: 2)
    monkeypatch.setattr(
        workers, "_on_devices", lambda options, *rest: pools.append(options.device) or on_devices(options, *rest)
    )
    cli("run", source, tmp_path / "one.mkv", *OPTIONS, "--threads", 1)
    vdenoise.denoise_file(source, tmp_path / "api.mkv", vdenoise.Options(strength=0))
    assert pools == []
    assert cli("run", source, tmp_path / "many.mkv", *OPTIONS, "--json").json["device"] == "cpu" and pools == [
        "cpu,cpu"
    ]
    assert_same_film(tmp_path / "many.mkv", tmp_path / "one.mkv", source)


def test_a_folder_is_mirrored_past_a_bad_file_and_finished_files_are_skipped(cli, tmp_path, monkeypatch):
    (clips := tmp_path / "clips" / "day 1").mkdir(parents=True)
    make_video(clips / "a.MP4", frames=2)
    make_video(clips.parent / "z.mkv", frames=2)
    (clips / "bad.mp4").write_text("no")
    (clips / "notes.txt").write_text("no")
    from vdenoise.weights import checkpoint

    loads, load = [], checkpoint.load
    monkeypatch.setattr(checkpoint, "load", lambda *arguments: loads.append(1) or load(*arguments))
    first = cli("run", clips.parent, cleaned := tmp_path / "cleaned")
    assert (first.status, len(loads), "2 done, 0 skipped, 1 failed" in first.err) == (1, 1, True)
    assert sorted(p.relative_to(cleaned).as_posix() for p in cleaned.rglob("[!.]*.*")) == ["day 1/a.MP4", "z.mkv"]
    make_video(clips / "bad.mp4", frames=2)
    again = cli("run", clips.parent, cleaned, "--json").json
    assert (again["done"], again["skipped"], again["failed"]) == (1, 2, 0)


@pytest.fixture
def cluster(monkeypatch):
    """A one-machine Ray on loopback. Yields its address and its process."""
    pytest.importorskip("ray")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    # The second keeps Ray from looking for an outward address, and binds its services to loopback.
    for name in ("RAY_USAGE_STATS_ENABLED", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"):
        monkeypatch.setenv(name, "0")
    monkeypatch.setenv("RAY_AUTH_TOKEN", secrets.token_hex(32))
    with tempfile.TemporaryDirectory(prefix="ray", ignore_cleanup_errors=True) as folder:
        # Without this file Ray asks the cloud providers' metadata addresses where it is, even with statistics off.
        Path(folder, "ray_bootstrap_config.yaml").write_text("provider: {type: local}")
        monkeypatch.setenv("HOME", folder)
        settings = f"--port={port} --temp-dir={folder} --num-cpus=1 --num-gpus=0 --object-store-memory=100000000"
        fixed = "start --head --block --node-ip-address=127.0.0.1 --include-dashboard=false --disable-usage-stats"
        head = subprocess.Popen(
            [Path(sys.executable).with_name("ray"), *fixed.split(), *settings.split()], stdout=subprocess.DEVNULL
        )
        try:
            wait_for(lambda: list(Path(folder).glob("session_2*/sockets/raylet")), head)
            yield f"127.0.0.1:{port}", psutil.Process(head.pid)
        finally:
            for process in [*psutil.Process(head.pid).children(recursive=True), head]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            head.wait()


def test_a_ray_worker_that_is_killed_costs_only_its_segment(run, cluster, tmp_path):
    (address, head), source, output = cluster, long_video(tmp_path / "in.mp4", frames=400), tmp_path / "out.mkv"
    job, folder = (
        subprocess.Popen([*COMMAND, "run", source, output, *OPTIONS, "--cluster", address]),
        Store.beside(output).folder,
    )
    wait_for(lambda: len(list(folder.glob("*.segment"))) >= 2, job)
    (worker,) = (p for p in head.children(recursive=True) if "ray::perform" in " ".join(p.cmdline()))
    worker.kill()
    finished = {path: path.stat().st_mtime_ns for path in folder.glob("*.segment")}
    wait_for(lambda: len(list(folder.glob("*.segment"))) > len(finished), job)
    assert {path: path.stat().st_mtime_ns for path in finished} == finished
    assert job.wait(120) == 0
    run(source, reference := tmp_path / "one.mkv", *OPTIONS)
    assert_same_film(output, reference, source)


def test_a_cluster_that_does_not_answer_is_a_quick_error(cli, tmp_path):
    pytest.importorskip("ray")
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        done = cli(
            "run",
            make_video(tmp_path / "in.mp4"),
            tmp_path / "out.mp4",
            "--cluster",
            f"127.0.0.1:{unused.getsockname()[1]}",
        )
    assert (done.status, "no Ray cluster answers" in done.err) == (1, True)


def test_gpu_tasks_keep_their_worker_and_an_unsafe_ray_is_refused(cli, tmp_path, monkeypatch):
    settings = {}

    def remote(**given):
        settings.update(given)
        raise ConnectionError("that is enough")

    ray = SimpleNamespace(
        __version__="2.61.0",
        is_initialized=lambda: True,
        cluster_resources=lambda: {"GPU": 2, "CPU": 8},
        remote=remote,
        exceptions=SimpleNamespace(RayTaskError=KeyError, RayError=KeyError),
    )
    monkeypatch.setitem(sys.modules, "ray", ray)
    command = ("run", make_video(tmp_path / "in.mp4"), tmp_path / "out.mp4", "--cluster", "auto")
    assert "that is enough" in cli(*command).err and (settings["num_gpus"], settings["max_calls"]) == (1, 0)
    ray.__version__ = "2.60.1"
    assert "2.61 or later" in cli(*command).err
