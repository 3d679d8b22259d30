import http.server
import os
import threading

import pytest
from hypothesis import Phase, settings

from tests.support.commands import Done
from vdenoise.cli.app import invoke
from vdenoise.process import tune_memory

os.environ["OMP_NUM_THREADS"] = "1"
tune_memory()
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=20, phases=[Phase.generate]
)
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=1000)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _isolated(tmp_path_factory, monkeypatch):
    """No test sees the user's cache or login, or reaches any host unless it starts a `server`."""
    import torch

    torch.manual_seed(0)
    monkeypatch.setenv("VDENOISE_CACHE", str(tmp_path_factory.mktemp("cache")))
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setenv("HF_TOKEN", "test")
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def cli(capsys):
    """Runs a command line in this process."""

    def run(*arguments):
        capsys.readouterr()
        return Done(invoke([str(argument) for argument in arguments]), *capsys.readouterr())

    return run


@pytest.fixture
def run(cli):
    """`vdenoise run`, which must succeed."""

    def succeed(*arguments):
        done = cli("run", *arguments, "--quiet")
        assert done.status == 0, done.err
        return done

    return succeed


@pytest.fixture
def few_crops(monkeypatch):
    """Adapting judges its weights on fewer crops, which is most of its work on a tiny clip."""
    monkeypatch.setattr("vdenoise.adapt.online._CROPS", 4)
    monkeypatch.setattr("vdenoise.adapt.online._TEST_CROPS", 2)
    monkeypatch.setattr("vdenoise.adapt.offline._HELD_OUT_CROPS", 16)


@pytest.fixture
def server(monkeypatch):
    """Serves `server.files` on loopback at `server.url`, and lists the paths asked for in `server.requests`.

    With a `version` it can resume. It breaks off each answer after `most_bytes`.
    """

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            httpd.requests.append(self.path)
            if (body := httpd.files.get(self.path)) is None:
                self.send_error(404)
                return
            start = 0
            if httpd.version and self.headers["If-Range"] == httpd.version:
                start = int(self.headers["Range"].removeprefix("bytes=").rstrip("-"))
            self.send_response(206 if start else 200)
            self.send_header("Content-Length", str(len(body) - start + httpd.withheld))
            if httpd.version:
                self.send_header("ETag", httpd.version)
            self.end_headers()
            self.wfile.write(body[start:][: httpd.most_bytes])

        def log_message(self, *arguments):
            pass

    httpd = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    httpd.files, httpd.requests, httpd.withheld, httpd.url = {}, [], 0, f"http://127.0.0.1:{httpd.server_port}"
    httpd.version = httpd.most_bytes = None
    threading.Thread(target=httpd.serve_forever, args=(0.02,), daemon=True).start()
    monkeypatch.setattr("vdenoise.weights.download._PAUSES", (0, 0, 0))
    monkeypatch.delenv("HF_HUB_OFFLINE")
    monkeypatch.setenv("HF_ENDPOINT", httpd.url)
    yield httpd
    httpd.shutdown()
    httpd.server_close()
