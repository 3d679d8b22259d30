import random

import pytest

from tests.support.reading import names_in
from vdenoise.weights.download import download

BODY = random.Random(0).randbytes(10_000)


def interrupted(server, target):
    def stop(done, total):
        if done > 3000:
            raise KeyboardInterrupt

    server.files, server.version, server.most_bytes = {"/file": BODY}, '"first"', 3000
    with pytest.raises(KeyboardInterrupt):
        download(f"{server.url}/file", target, progress=stop)
    assert not target.exists()
    server.most_bytes = None


def test_a_download_that_keeps_breaking_off_carries_on_each_time(server, tmp_path):
    server.files, server.version, server.most_bytes = {"/file": BODY}, '"first"', 1000
    assert download(f"{server.url}/file", tmp_path / "file").read_bytes() == BODY
    assert (len(server.requests), names_in(tmp_path)) == (10, ["file"])


def test_a_later_run_fetches_only_the_rest(server, tmp_path):
    interrupted(server, target := tmp_path / "file")
    server.files["/file"] = bytes(3000) + BODY[3000:]
    assert download(f"{server.url}/file", target).read_bytes() == BODY


def test_a_file_that_has_changed_meanwhile_is_fetched_whole(server, tmp_path):
    interrupted(server, target := tmp_path / "file")
    server.files["/file"], server.version = BODY[::-1], '"second"'
    assert download(f"{server.url}/file", target).read_bytes() == BODY[::-1]
