"""Damage is an error wherever it lies. What is salvaged keeps its times, and stays in step with the sound."""

from contextlib import suppress

import av
import numpy as np
import pytest

from tests.support.clips import make_video
from tests.support.commands import in_subprocess

COPY = ("--strength", 0)
CODINGS = {
    "in.mp4": "-c:v libx264 -c:a aac",
    "in.mkv": "-c:v libx264 -bf 0 -c:a pcm_s16le",
    "in.ts": "-c:v libx264 -c:a mp2",
    "in.avi": "-c:v mjpeg -c:a pcm_s16le",
}


def damaged_recording(path):
    """It turns white and begins to sound after 3.4 of its 4 seconds. Long before that, a twelfth of it is zeros."""
    sound = ["-f", "lavfi", "-i", "aevalsrc='gt(t,3.4)*sin(3000*t)/2':s=48000:d=4"]
    options = (*CODINGS[path.name].split(), "-g", 10, "-pix_fmt", "yuvj420p")
    make_video(path, *options, inputs=sound, frames=100, filters="drawbox=c=white:t=fill:enable='gte(n,85)'")
    data = bytearray(path.read_bytes())
    start, length = len(data) // 3, len(data) // 12
    data[start : start + length] = bytes(length)
    path.write_bytes(data)
    return path


def first_time(path, kind, is_marked):
    with av.open(path) as container:
        for packet in container.demux(**{kind: 0}):
            with suppress(av.InvalidDataError):
                for frame in packet.decode():
                    if is_marked(frame):
                        return frame.time
    raise AssertionError(f"the {kind} has no mark")


def lag_of_the_sound(path):
    flash = first_time(path, "video", lambda frame: frame.to_ndarray(format="gray").min() > 220)
    return first_time(path, "audio", lambda frame: np.abs(frame.to_ndarray()).max() > 0.3) - flash


@pytest.mark.parametrize("name", CODINGS)
def test_damage_in_the_middle_is_an_error_that_names_the_way_out(cli, tmp_path, name):
    done = cli("run", damaged_recording(tmp_path / name), output := tmp_path / "out.mkv", *COPY)
    assert (done.status, "--salvage" in done.err, output.exists()) == (1, True, False)


@pytest.mark.parametrize(
    ("name", "output"), [("in.mp4", "out.mp4"), ("in.mkv", "out.mov"), ("in.mkv", "out.avi"), ("in.ts", "out.mkv")]
)
def test_what_is_salvaged_stays_in_step_with_its_sound(run, tmp_path, name, output):
    assert "damaged" in run(damaged_recording(tmp_path / name), tmp_path / output, "--salvage", *COPY).err
    assert lag_of_the_sound(tmp_path / output) == pytest.approx(0, abs=0.1)


def test_a_pipe_that_breaks_off_is_an_error(tmp_path):
    piped = make_video(tmp_path / "in.y4m", "-pix_fmt", "yuv420p").read_bytes()[:-900]
    done = in_subprocess("run", "-", output := tmp_path / "out.mkv", *COPY, input=piped)
    assert (done.returncode, output.exists()) == (1, False)


@pytest.mark.parametrize("find", [bytearray.index, bytearray.rindex], ids=["first", "last"])
def test_a_matroska_that_has_lost_its_first_or_last_frames_is_an_error_too(cli, tmp_path, find):
    source = make_video(tmp_path / "in.mkv", "-g", 5, "-cluster_time_limit", 100, frames=30)
    data = bytearray(source.read_bytes())
    cluster = find(data, bytes.fromhex("1f43b675"))
    data[cluster : cluster + 200] = bytes(200)
    source.write_bytes(data)
    assert "--salvage" in cli("run", source, tmp_path / "out.mkv", *COPY).err


def test_a_browsers_recording_with_a_stray_last_byte_is_whole(run, tmp_path):
    source = make_video(tmp_path / "in.webm", "-c:v", "libvpx", "-live", 1)
    source.write_bytes(source.read_bytes() + b"\xa3")
    assert run(source, tmp_path / "out.mkv", "--json", *COPY).json["frames"] == 8


def test_an_avi_that_has_lost_its_first_frame_is_an_error(cli, tmp_path):
    data = bytearray(make_video(source := tmp_path / "in.avi", "-c:v", "mjpeg").read_bytes())
    start = data.index(b"movi") - 8
    data[start : start + 400] = bytes(400)
    source.write_bytes(data)
    assert "--salvage" in cli("run", source, tmp_path / "out.mkv", *COPY).err
