"""What is kept of a recording beside its frames, and that whatever is not gets a notice."""

import re

import av
import pytest

from tests.support.clips import ffmpeg, make_video, tone
from tests.support.commands import interrupt
from tests.support.reading import audio_tracks, frame_times, looks, mean_psnr, pictures, streams
from vdenoise.media.video.ffmpeg import run_ffmpeg

UNTOUCHED = ("--strength", 0)


def captioned(path, frames=12, first=0):
    """H.264 in which each frame from `first` on has a caption packet that holds its own number."""
    plain = make_video(path.with_name("plain.mp4"), "-pix_fmt", "yuv420p", "-bf", 0, frames=frames)
    with av.open(plain) as source, av.open(path, "w") as output:
        stream = output.add_stream_from_template(source.streams.video[0])
        for number, packet in enumerate(p for p in source.demux() if p.size):
            payload = bytes([0xB5, 0, 0x31]) + b"GA94" + bytes([3, 0x41, 0xFF, 0xFC, 0xC1, 0x80 + number, 0xFF])
            unit = bytes([6, 4, len(payload)]) + payload + bytes([0x80])
            new = av.Packet((len(unit).to_bytes(4) + unit if number >= first else b"") + bytes(packet))
            new.stream, new.time_base, new.is_keyframe = stream, packet.time_base, packet.is_keyframe
            new.pts, new.dts, new.duration = packet.pts, packet.dts, packet.duration
            output.mux(new)
    return path


def captions(path):
    with av.open(path) as container:
        return [bytes(frame.side_data.get("A53_CC") or b"") for frame in container.decode(video=0)]


@pytest.mark.parametrize(
    ("name", "options"),
    [("out.mp4", ()), ("out.mkv", ("--codec", "hevc", "-e", "pix_fmt=yuv420p10le")), ("out.mpg", ())],
)
def test_each_frame_keeps_its_closed_captions(run, tmp_path, name, options):
    source = captioned(tmp_path / "in.mp4")
    assert "captions" not in run(source, tmp_path / name, *UNTOUCHED, *options).err
    assert captions(tmp_path / name) == captions(source) and len(set(captions(source))) == 12
    assert mean_psnr(pictures(tmp_path / name), pictures(source)) > 30


@pytest.mark.parametrize(("codec", "is_lost"), [("ffv1", True), ("libx264", False)])
def test_captions_that_begin_late_are_named_only_if_lost_even_after_a_resume(run, tmp_path, codec, is_lost):
    source, output = captioned(tmp_path / "in.mp4", frames=110, first=60), tmp_path / "out.mkv"
    interrupt(source, output, 100, strength=0.0, codec=codec)
    assert ("closed captions" in run(source, output, *UNTOUCHED, "--codec", codec).err) == is_lost


def spherical(path):
    """An MP4 with the boxes of Google's Spherical Video V2: equirectangular, and one eye above the other."""

    def box(kind, body):
        return (8 + len(body)).to_bytes(4) + kind + body

    projection = box(b"prhd", bytes(4) + (90 << 16).to_bytes(4) + bytes(8)) + box(b"equi", bytes(20))
    added = box(b"st3d", bytes(4) + b"\1") + box(b"sv3d", box(b"svhd", bytes(5)) + box(b"proj", projection))
    data = bytearray(make_video(path, "-pix_fmt", "yuv420p", "-aspect", 2).read_bytes())
    at = data.rindex(b"moov")
    for kind in (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"avc1"):
        at = data.index(kind, at)
        size = int.from_bytes(data[at - 4 : at])
        data[at - 4 : at] = (size + len(added)).to_bytes(4)
    path.write_bytes(data[: at - 4 + size] + added + data[at - 4 + size :])
    return path


@pytest.mark.parametrize(
    ("name", "options"),
    [("out.mp4", ()), ("out.mkv", ("--codec", "ffv1")), ("out.webm", ()), ("out.mp4", ("--codec", "hevc"))],
)
def test_spherical_and_stereo_metadata_are_kept(run, tmp_path, name, options):
    source, output = spherical(tmp_path / "in.mp4"), tmp_path / name
    assert "lacks" not in run(source, output, *UNTOUCHED, *options).err
    described = run_ffmpeg("-i", output).stderr.decode()
    assert "equirectangular" in described and "90.0" in described and "top and bottom" in described
    assert looks(output) == looks(source) and mean_psnr(pictures(output), pictures(source)) > 30


@pytest.mark.parametrize("name", ["out.mpg", "out.y4m", "frames"])
def test_an_output_with_no_place_for_them_says_so(run, tmp_path, name):
    notices = run(spherical(tmp_path / "in.mp4"), tmp_path / name, *UNTOUCHED).err
    assert "spherical" in notices


def test_any_tag_that_is_lost_is_named(run, tmp_path):
    source = make_video(tmp_path / "in.mkv", "-metadata", "title=Kept", "-metadata:s:v", "lens=Wide")
    notices = run(source, tmp_path / "out.mp4", *UNTOUCHED).err
    assert "the tag lens" in notices and "title" not in notices


def test_a_stream_that_goes_missing_unannounced_is_noticed(run, tmp_path, monkeypatch):
    monkeypatch.setattr("vdenoise.media.video.aux_streams.AuxStreams.plan", lambda *_, **__: None)
    assert "1 audio stream" in run(make_video(tmp_path / "in.mp4", inputs=tone()), tmp_path / "out.mp4", *UNTOUCHED).err


def test_the_data_stream_of_a_program_stream_is_named(run, tmp_path):
    ffmpeg("-i", make_video(tmp_path / "in.mkv"), "-c:v", "mpeg2video", "-f", "dvd", source := tmp_path / "in.vob")
    assert "data" in dict(streams(source))
    assert "dvd_nav_packet data" in run(source, tmp_path / "out.mpg", *UNTOUCHED).err


def of_two_forms(folder, options):
    coding = ("-c:v", "libx264", "-pix_fmt", "yuv420p")
    first, second = make_video(folder / "a.ts", *coding, filters="setsar=1"), folder / "b.ts"
    ffmpeg("-i", first, *coding, *options.split(), second)
    (source := folder / "in.ts").write_bytes(first.read_bytes() + second.read_bytes())
    return source


@pytest.mark.parametrize("options", ["-aspect 16:9", "-pix_fmt yuv420p10le", "-pix_fmt yuv422p", "-s 128x96"])
def test_a_change_of_form_that_would_lose_something_is_refused_with_advice_that_works(cli, run, tmp_path, options):
    command = (of_two_forms(tmp_path, options), output := tmp_path / "out.mkv", *UNTOUCHED)
    refused = cli("run", *command)
    assert (refused.status, "changes its" in refused.err, output.exists()) == (1, True, False)
    run(*command, *re.search(r"--fit \d+x\d+", refused.err)[0].split())
    assert len(frame_times(output)) == 16


def test_smaller_frames_of_another_shape_keep_that_shape(run, tmp_path):
    run(of_two_forms(tmp_path, "-vf scale=24:24,setsar=1,lutyuv=y=200"), output := tmp_path / "out.mkv", *UNTOUCHED)
    is_picture = pictures(output)[-1].planes[0] > 0.5
    assert (is_picture.any(axis=1).sum(), is_picture.any(axis=0).sum()) == (48, 48)


@pytest.mark.parametrize(("codec", "rate"), [("pcm_s24le", "25"), ("pcm_s16le", "30000/1001")])
def test_mxf_keeps_its_audio_and_timecode(run, tmp_path, codec, rate):
    coding = f"-map 0 -map 1 -map 2 -c:v mpeg2video -pix_fmt yuv422p -r {rate} -c:a {codec} -timecode 10:00:00:00"
    source = make_video(tmp_path / "in.mxf", *coding.split(), inputs=[*tone(0.4), *tone(0.4, 880)], frames=10)
    output = tmp_path / "out.mxf"
    assert run(source, output, *UNTOUCHED).err == ""
    assert audio_tracks(output) == audio_tracks(source) and frame_times(output) == frame_times(source)
    with av.open(output) as container:
        assert container.metadata["timecode"] == "10:00:00:00"


@pytest.mark.parametrize(
    ("name", "options"),
    [("in.mp4", "-movflags faststart"), ("in.mov", "-movflags frag_keyframe -g 20"), ("in.mkv", ""), ("in.avi", "")],
)
def test_a_recording_cut_short_is_refused_and_can_be_salvaged(cli, tmp_path, name, options):
    data = make_video(
        source := tmp_path / name, *options.split(), inputs=tone(2), frames=50, size="128x96"
    ).read_bytes()
    source.write_bytes(data[: len(data) * 2 // 3])
    command = ("run", source, output := tmp_path / "out.mkv", *UNTOUCHED, "--json")
    assert "--salvage" in cli(*command).err and not output.exists()
    done = cli(*command, "--salvage")
    assert 15 < done.json["frames"] == len(frame_times(output)) < 45
    assert f"{done.json['frames']} frames" in done.err and "salvaged" in done.err
    assert audio_tracks(output)[0].last_time > 0.5


def test_an_mp4_that_ends_before_its_index_is_beyond_salvage(cli, tmp_path):
    data = make_video(source := tmp_path / "in.mp4", frames=30).read_bytes()
    source.write_bytes(data[: len(data) // 2])
    done = cli("run", source, tmp_path / "out.mp4", "--salvage")
    assert (done.status, "before its index" in done.err) == (1, True)
