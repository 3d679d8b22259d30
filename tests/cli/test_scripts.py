"""What an unwatched script relies on: the JSON, permissions, names and pipes."""

import json
import os
import shlex
import struct
import sys
import zlib

import pytest

from tests.support.clips import make_video, save_frames, scene, tone
from tests.support.commands import interrupt
from vdenoise.preview.command import quoted

COPY = ("--strength", 0)
posix_only = pytest.mark.skipif(os.name == "nt", reason="Windows has neither modes nor named pipes")


@pytest.mark.parametrize(("options", "status"), [((), 1), (("--strength", 9), 2), (("--no-such-option",), 2)])
def test_a_failure_is_one_document_with_its_error(cli, tmp_path, options, status):
    (source := tmp_path / "in.mp4").write_text("no video")
    done = cli("run", source, tmp_path / "out.mp4", "--json", *options)
    document = json.loads(done.out)
    assert (done.status, document["notices"]) == (status, []) and len(document["error"]) > 10


def test_a_document_lists_its_notices(run, tmp_path):
    source = make_video(tmp_path / "in.mkv", "-pix_fmt", "yuv420p", inputs=tone())
    assert run(source, tmp_path / "out.mkv", "--json", *COPY).json["notices"] == []
    assert "audio" in run(source, tmp_path / "out.y4m", "--drop-streams", "--json", *COPY).json["notices"][0]


@posix_only
def test_a_replaced_output_keeps_its_permissions(run, tmp_path):
    (output := tmp_path / "out.mp4").touch(0o600)
    run(make_video(tmp_path / "in.mp4", frames=1), output, "-y", *COPY)
    assert output.stat().st_mode & 0o777 == 0o600 and output.stat().st_size


@posix_only
def test_a_named_pipe_is_not_replaced_by_a_file(cli, tmp_path):
    os.mkfifo(output := tmp_path / "out.y4m")
    assert cli("run", make_video(tmp_path / "in.mp4", frames=1), output, "-y", *COPY).status != 0
    assert output.is_fifo()


def test_an_interrupted_run_into_one_image_format_leaves_nothing_in_another(run, tmp_path):
    source = make_video(tmp_path / "in.mkv", size="32x32", frames=60)
    (folder := tmp_path / "out").mkdir()
    interrupt(source, folder / "%d.jpg", 55, strength=0.0)
    run(source, folder / "%d.png", *COPY)
    assert {path.read_bytes()[:4] for path in folder.glob("*.png")} == {b"\x89PNG"}
    assert run(source, folder / "%d.jpg", "--json", *COPY).json["resumed_frames"] == 48


def test_a_name_with_a_percent_sign_is_not_taken_for_a_pattern(cli, run, tmp_path, monkeypatch):
    monkeypatch.chdir(save_frames(tmp_path / "pictures", scene(frames=1)))
    name = (tmp_path / "pictures" / "0.png").rename("50%dark.png")
    words = shlex.split(cli("preview", name, "--weights", "fast", "--json").json["command"])
    run(*words[2:4], *COPY)
    assert (tmp_path / "pictures" / words[3]).is_file()


@pytest.mark.parametrize(("name", "word"), [("a,b.mp4", '"a,b.mp4"'), ("a&b;c.mp4", '"a&b;c.mp4"'), ("$a", "'$a'")])
def test_a_windows_shell_gets_a_name_in_one_piece(name, word):
    assert quoted([name], "nt") == word


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have no such names")
def test_a_latin_1_name_reaches_the_csv(cli, tmp_path):
    make_video(tmp_path / "caf\udce9.mkv", "-c:v", "ffv1", frames=2)
    done = cli("bench", "--dataset", tmp_path, "--sigma", 20, "--preset", "fast", "--csv", tmp_path / "rows.csv")
    assert done.status == 0 and b"caf" in (tmp_path / "rows.csv").read_bytes()


def test_a_tiny_file_that_claims_a_vast_picture_is_refused_before_it_is_decoded(cli, tmp_path):
    def chunk(kind, body):
        return len(body).to_bytes(4) + kind + body + zlib.crc32(kind + body).to_bytes(4)

    header = chunk(b"IHDR", struct.pack(">2I5B", 12000, 12000, 16, 6, 0, 0, 0))
    data = b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(bytes(99))) + chunk(b"IEND", b"")
    (source := tmp_path / "in.png").write_bytes(data)
    done = cli("run", source, tmp_path / "out.png")
    assert (done.status, "damaged, or it exceeds" in done.err) == (1, True)
