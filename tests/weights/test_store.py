import hashlib
import socket
from dataclasses import replace

import pytest

from tests.support.clips import make_video
from vdenoise.files import cache_folder
from vdenoise.weights.manifest import manifest

BODY = manifest()["fastdvdnet"]["compact"].bundled_path.read_bytes()


@pytest.fixture
def official(server, monkeypatch):
    """Points FastDVDnet's official entry at the test's server; call it to change the entry further."""
    server.files["/model.pth"] = BODY

    def change(**changes):
        entry = replace(manifest()["fastdvdnet"]["official"], **changes)
        monkeypatch.setitem(manifest()["fastdvdnet"], "official", entry)

    change(location=f"{server.url}/model.pth", sha256=hashlib.sha256(BODY).hexdigest())
    return change


def cached():
    return [path for path in cache_folder().rglob("*") if path.is_file()]


def test_weights_are_downloaded_once_and_then_used(cli, run, server, official, tmp_path):
    assert cli("models", "--download", "fastdvdnet").out.strip() == str(cached()[0])
    run(
        make_video(tmp_path / "in.mp4", frames=2),
        tmp_path / "out.mp4",
        "--model",
        "fastdvdnet",
        "--weights",
        "official",
    )
    assert server.requests == ["/model.pth"]


def test_a_damaged_copy_in_the_cache_is_fetched_again(cli, official):
    cli("models", "--download", "fastdvdnet")
    cached()[0].write_bytes(b"rot")
    cli("models", "--download", "fastdvdnet")
    assert cached()[0].read_bytes() == BODY


def test_a_hub_address_is_downloaded_and_knows_its_model(cli, server, tmp_path):
    server.files["/owner/repo/resolve/main/sub/w.safetensors"] = BODY
    source = make_video(tmp_path / "in.mp4", frames=2)
    assert (
        cli("run", source, tmp_path / "out.mp4", "--weights", "hf://owner/repo/sub/w.safetensors", "--json").json[
            "model"
        ]
        == "fastdvdnet"
    )
    assert cli("models", "--download", "hf://owner/repo/../../w").status == 2


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("hash", "SHA-256"), ("missing", "Not Found"), ("cut", "broke off"), ("down", "refused"), ("offline", "OFFLINE")],
)
def test_a_failure_names_the_address_and_the_alternative_and_caches_nothing(
    cli, server, official, monkeypatch, fault, cause
):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        {
            "hash": lambda: official(sha256="0" * 64),
            "missing": server.files.clear,
            "cut": lambda: setattr(server, "withheld", 10),
            "down": lambda: official(location=f"http://127.0.0.1:{unused.getsockname()[1]}/model.pth"),
            "offline": lambda: monkeypatch.setenv("HF_HUB_OFFLINE", "1"),
        }[fault]()
        done = cli("models", "--download", "fastdvdnet")
    assert done.status == 1
    assert all(part in done.err for part in (cause, "127.0.0.1", "--model fastdvdnet --weights compact"))
    assert cached() == []


def test_stbns_official_file_is_explained(cli):
    done = cli("models", "--download", "stbn")
    assert done.status == 1
    assert all(part in done.err for part in ("drive.google.com", "non-commercial", "--weights FILE"))
