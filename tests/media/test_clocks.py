"""Transport streams, whose clocks start anywhere and break, and bare streams, which have none."""

import av
import numpy as np
import pytest

from tests.support.clips import ffmpeg, make_video, tone
from tests.support.commands import interrupt
from tests.support.reading import audio_tracks, frame_times, mean_psnr, pictures

UNTOUCHED = ("--strength", 0)
LOSSLESS = (*UNTOUCHED, "--codec", "ffv1")
WRAP_SECONDS = 2**33 / 90_000


def recording(path, *options, frames=25, offset=0):
    """Video and audio of the same length."""
    coding = ("-pix_fmt", "yuv420p", "-c:v", "libx264", "-g", 12, "-c:a", "mp2", "-output_ts_offset", offset)
    return make_video(path, *coding, *options, inputs=tone(frames / 25), size="48x32", frames=frames)


def joined(path, offsets, frames=25):
    parts = [recording(path.with_stem(f"part{n}"), offset=offset, frames=frames) for n, offset in enumerate(offsets)]
    path.write_bytes(b"".join(part.read_bytes() for part in parts))
    return path


def jumping(path, streams, seconds=600):
    """Two seconds in one recording, in which the clock of `streams` jumps after the first."""
    jump = f"setts=pts='PTS+gte(DTS*TB,2.4)*{seconds}/TB':dts='DTS+gte(DTS*TB,2.4)*{seconds}/TB'"
    whole = recording(path.with_stem("whole"), frames=50)
    ffmpeg("-copyts", "-i", whole, "-c", "copy", *(part for s in streams for part in (f"-bsf:{s}", jump)), path)
    return path


def audio_times(path):
    with av.open(path) as container:
        return [float(p.pts * p.time_base) for p in container.demux(audio=0) if p.size]


BROKEN_CLOCKS = {
    "ten hours": lambda path: recording(path, frames=50, offset=36_000),
    "wrapping": lambda path: recording(path, frames=50, offset=WRAP_SECONDS - 2.4),
    "restarting": lambda path: joined(path, [0, 0]),
    "going back": lambda path: joined(path, [5000, 20]),
    "joined later": lambda path: joined(path, [10, 9000]),
    "jumping": lambda path: jumping(path, "va"),
}


@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".ts"])
@pytest.mark.parametrize("kind", BROKEN_CLOCKS)
def test_the_output_runs_from_zero_with_every_frame_and_its_audio_in_step(run, tmp_path, kind, suffix):
    source = BROKEN_CLOCKS[kind](tmp_path / "in.ts")
    run(source, output := tmp_path / f"out{suffix}", *UNTOUCHED)
    video, audio = frame_times(output), audio_times(output)
    assert len(video) == 50 and 0 <= video[0] < 0.1
    assert np.diff(video).min() > 0.039 and np.diff(video).max() < 0.08
    assert audio_tracks(output)[0].digest == audio_tracks(source)[0].digest
    assert np.diff(audio).min() > 0.02 and np.diff(audio).max() < 0.06
    assert (audio[0], audio[-1] + 0.024) == pytest.approx((video[0], video[-1] + 0.04), abs=0.035)


def test_a_gap_in_the_video_through_which_the_audio_plays_is_kept(run, tmp_path):
    lost = ("-vf", "select='not(between(n,10,59))'", "-fps_mode", "passthrough")
    source = recording(tmp_path / "in.ts", *lost, frames=75, offset=100)
    run(source, output := tmp_path / "out.mkv", *UNTOUCHED)
    assert np.diff(frame_times(output)) == pytest.approx(np.diff(frame_times(source)), abs=0.002)
    assert np.diff(frame_times(output)).max() > 2


def test_a_gap_and_a_late_start_in_another_container_stay(run, tmp_path):
    ffmpeg("-copyts", "-i", jumping(tmp_path / "in.ts", "va"), "-c", "copy", source := tmp_path / "in.mkv")
    run(source, output := tmp_path / "out.mkv", *UNTOUCHED)
    assert frame_times(source)[0] > 1 and np.diff(frame_times(source)).max() > 599
    assert frame_times(output) == pytest.approx(frame_times(source), abs=0.002)


def test_sparse_streams_follow_the_video_of_their_own_recording(run, tmp_path):
    (tmp_path / "klv").write_bytes(b"\x06\x0e\x2b\x34" + bytes(20))
    video = recording(tmp_path / "video.ts")
    with av.open(video) as source, av.open(tmp_path / "part.ts", "w") as part:
        copy, data = part.add_stream_from_template(source.streams.video[0]), part.add_data_stream("klv")
        for number, packet in enumerate(p for p in source.demux(video=0) if p.size):
            if number == 12:
                note = av.Packet((tmp_path / "klv").read_bytes())
                note.stream, note.time_base, note.pts, note.dts = data, packet.time_base, packet.dts, packet.dts
                part.mux(note)
            packet.stream = copy
            part.mux(packet)
    (tmp_path / "in.ts").write_bytes((tmp_path / "part.ts").read_bytes() * 2)
    run(tmp_path / "in.ts", tmp_path / "out.ts", *UNTOUCHED)
    with av.open(tmp_path / "out.ts") as output:
        times = [float(p.pts * p.time_base) for p in output.demux(output.streams.data[0]) if p.size]
    assert np.array(times) - frame_times(tmp_path / "out.ts")[0] == pytest.approx([0.4, 1.4], abs=0.002)


def test_resuming_a_section_and_workers_all_cross_the_breaks(cli, run, tmp_path):
    source = joined(tmp_path / "in.ts", [500, 0, 9000], frames=40)
    run(source, whole := tmp_path / "whole.mkv", *LOSSLESS)
    interrupt(source, tmp_path / "resumed.mkv", 110, strength=0.0, codec="ffv1")
    assert cli("run", source, tmp_path / "resumed.mkv", *LOSSLESS, "--json").json["resumed_frames"] == 96
    run(source, tmp_path / "workers.mkv", *LOSSLESS, "--device", "cpu,cpu")
    for name in ("resumed.mkv", "workers.mkv"):
        assert frame_times(tmp_path / name) == frame_times(whole)
        assert mean_psnr(pictures(tmp_path / name), pictures(whole)) == 100
    run(source, section := tmp_path / "section.mkv", *LOSSLESS, "--start", 2.8, "--duration", 0.99)
    first = np.searchsorted(np.array(frame_times(whole)) - frame_times(whole)[0], 2.8 - 1e-3)
    assert mean_psnr(pictures(section), pictures(whole)[first : first + 25]) == 100
    assert audio_times(section)[-1] == pytest.approx(0.98, abs=0.03)


@pytest.mark.parametrize(("name", "codec"), [("in.h264", "libx264"), ("in.hevc", "libx265")])
@pytest.mark.parametrize(("options", "rate"), [((), 30000 / 1001), (("--fps", 50), 50)])
def test_a_bare_stream_has_the_rate_of_its_header_or_of_the_option(run, tmp_path, name, codec, options, rate):
    source = make_video(tmp_path / name, "-pix_fmt", "yuv420p", "-c:v", codec, "-r", "30000/1001", frames=10)
    run(source, tmp_path / "out.mp4", *UNTOUCHED, *options)
    assert frame_times(tmp_path / "out.mp4") == pytest.approx(np.arange(12) / rate, abs=1e-4)
