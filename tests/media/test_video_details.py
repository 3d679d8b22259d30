"""Timecodes, the choice of stream, loop counts, and what Y4M cannot hold."""

import os
import sys
from fractions import Fraction

import av
import pytest

from tests.support.clips import ffmpeg, make_video
from tests.support.reading import frame_times
from vdenoise.doctor import encoders
from vdenoise.media.video.timecode import later_timecode

COPY = ("--strength", 0)
NTSC = Fraction(30000, 1001)


@pytest.mark.parametrize(
    ("first", "frames", "rate", "later"),
    [
        ("00:00:59:24", 1, 25, "00:01:00:00"),
        ("23:59:59:23", 2, Fraction(24000, 1001), "00:00:00:01"),
        ("00:00:59;29", 1, NTSC, "00:01:00;02"),
        ("00:09:59;29", 1, NTSC, "00:10:00;00"),
        ("00:00:00;00", 107892, NTSC, "01:00:00;00"),
        ("00:00:59;59", 1, 2 * NTSC, "00:01:00;04"),
        ("00:00:59:29", 1, NTSC, "00:01:00:00"),
    ],
)
def test_timecodes_count_as_smpte_does(first, frames, rate, later):
    assert later_timecode(first, frames, Fraction(rate)) == later


@pytest.mark.parametrize("name", ["in.mov", "in.mp4", "in.mkv"])
def test_a_section_starts_at_the_timecode_of_its_first_frame(run, tmp_path, name):
    source = make_video(tmp_path / name, "-timecode", "10:00:00:20", frames=20)
    run(source, output := source.with_stem("out"), "--start", 0.4, *COPY)
    with av.open(str(output)) as file:
        tags = [item for owner in (file, *file.streams) for item in owner.metadata.items()]
    assert {value for key, value in tags if key.lower() == "timecode"} == {"10:00:01:05"}


@pytest.fixture
def three_streams(tmp_path):
    """A still, a video of five frames, and one of three."""
    inputs = [word for frames in (1, 5, 3) for word in ("-i", make_video(tmp_path / f"{frames}.mkv", frames=frames))]
    ffmpeg(*inputs, "-map", 0, "-map", 1, "-map", 2, "-c", "copy", source := tmp_path / "in.mkv")
    return source


@pytest.mark.parametrize(("choice", "index", "frames"), [([], 1, 5), (["--stream", 2], 2, 3), (["--stream", 0], 0, 1)])
def test_the_first_moving_stream_is_denoised_unless_another_is_named(run, three_streams, choice, index, frames):
    output = three_streams.with_stem("out")
    assert run(three_streams, output, "--codec", "ffv1", "--json", *choice, *COPY).json["frames"] == frames
    with av.open(str(output)) as file:
        assert [stream.codec_context.name == "ffv1" for stream in file.streams] == [n == index for n in range(3)]


def test_a_stream_that_is_no_video_is_refused_with_the_choices(cli, three_streams):
    done = cli("run", three_streams, three_streams.with_stem("out"), "--stream", 7)
    assert (done.status, "0, 1, 2" in done.err) == (2, True)


@pytest.mark.parametrize("loop", [-1, 0, 3])
def test_a_gif_repeats_as_often_as_before(run, tmp_path, loop):
    run(make_video(tmp_path / "in.gif", "-loop", loop, frames=3), tmp_path / "out.gif", *COPY)
    _, mark, rest = (tmp_path / "out.gif").read_bytes().partition(b"NETSCAPE2.0\3\1")
    assert (int.from_bytes(rest[:2], "little") if mark else -1) == loop


@pytest.mark.parametrize("name", ["out.y4m", "out.avi"])
def test_a_variable_rate_stays_in_step_in_a_container_that_has_one_rate(run, tmp_path, name):
    keep_times = ("-fps_mode", "passthrough", "-enc_time_base", "1/1000", "-pix_fmt", "yuv420p")
    source = make_video(tmp_path / "in.mkv", *keep_times, frames=12, filters="settb=1/1000,setpts=N*40+gt(N\\,5)*400")
    run(source, output := tmp_path / name, *COPY)
    assert max(frame_times(output)) - min(frame_times(output)) == pytest.approx(frame_times(source)[-1], abs=0.021)


def test_a_y4m_that_ends_within_a_frame_is_refused_unless_it_is_salvaged(cli, run, tmp_path):
    source = make_video(tmp_path / "in.y4m", "-pix_fmt", "yuv420p")
    source.write_bytes(source.read_bytes()[:-100])
    done = cli("run", source, output := tmp_path / "out.mkv", *COPY)
    assert (done.status, "--salvage" in done.err) == (1, True)
    assert "truncated" in run(source, output, "--salvage", *COPY).err
    assert len(frame_times(output)) == 7


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has real-time priority")
def test_av1_leaves_the_callers_priority_as_it_was(run, tmp_path):
    """It can change only for root."""
    before = os.sched_getscheduler(0)
    run(
        make_video(tmp_path / "in.mkv", size="64x64", frames=2), tmp_path / "out.mkv", "--codec", "av1", "--strength", 0
    )
    assert all(encoders()[name] for name in ("libsvtav1", "libx264"))
    assert os.sched_getscheduler(0) == before != os.SCHED_FIFO
