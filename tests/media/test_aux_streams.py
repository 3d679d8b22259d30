import av
import pytest

from tests.support.clips import ffmpeg, make_video, tone
from tests.support.reading import audio_tracks, frame_times, streams

UNTOUCHED = ("--strength", 0)
CHAPTERS = (
    ";FFMETADATA1\ntitle=Holiday\n[CHAPTER]\nTIMEBASE=1/1000\nSTART=0\nEND=500\ntitle=One\n"
    "[CHAPTER]\nTIMEBASE=1/1000\nSTART=500\nEND=1000\ntitle=Two\n"
)


def rich_file(folder, name, *options):
    """Two sound tracks that start at different times, subtitles and chapters."""
    (folder / "s.srt").write_text("1\n00:00:00,200 --> 00:00:00,700\nHéllo\n", encoding="utf-8")
    (folder / "chapters.txt").write_text(CHAPTERS)
    inputs = [*tone(1), "-itsoffset", 0.2, *tone(0.8, 880), "-i", folder / "s.srt", "-i", folder / "chapters.txt"]
    mapping = "-map 0 -map 1 -map 2 -map 3 -map_metadata 4 -map_chapters 4 -c:a aac -pix_fmt yuv420p"
    tags = "-metadata:s:a:0 language=eng -metadata:s:a:1 language=fra -disposition:a:0 0 -disposition:a:1 default"
    return make_video(folder / name, *mapping.split(), *tags.split(), *options, inputs=inputs, frames=25)


def cues(path):
    return ffmpeg("-copyts", "-i", path, "-map", "0:s:0", "-f", "srt", "-").decode()


def chapters(path):
    with av.open(path) as container:
        return [(c["metadata"]["title"], round(float(c["start"] * c["time_base"]), 2)) for c in container.chapters()]


def test_matroska_keeps_every_track_tag_and_attachment(run, tmp_path):
    (tmp_path / "font.ttf").write_bytes(b"font bytes")
    ffmpeg("-f", "lavfi", "-i", "color=blue:s=32x32", "-frames:v", 1, tmp_path / "cover.png")
    attach = ["-attach", tmp_path / "font.ttf", "-metadata:s:t:0", "mimetype=font/ttf"]
    attach += ["-attach", tmp_path / "cover.png", "-metadata:s:t:1", "mimetype=image/png"]
    source, output = rich_file(tmp_path, "in.mkv", *attach), tmp_path / "out.mkv"
    assert run(source, output, *UNTOUCHED).err == ""
    assert streams(output) == streams(source)
    assert audio_tracks(output) == audio_tracks(source)
    assert (cues(output), chapters(output)) == (cues(source), chapters(source))
    with av.open(source) as before, av.open(output) as after:
        assert [s.disposition for s in after.streams] == [s.disposition for s in before.streams]
        assert after.streams.attachments[0].data == b"font bytes"
        assert after.metadata["title"] == "Holiday"


def test_quicktime_keeps_timecode_date_location_and_camera_tags(run, tmp_path):
    tags = {
        "creation_time": "2020-02-03T04:05:06.000000Z",
        "com.apple.quicktime.location.ISO6709": "+48.8577+002.2950/",
    }
    options = [part for key, value in tags.items() for part in ("-metadata", f"{key}={value}")]
    source = rich_file(
        tmp_path, "in.mov", "-c:s", "mov_text", "-timecode", "01:02:03:04", "-movflags", "use_metadata_tags", *options
    )
    output = tmp_path / "out.mov"
    assert run(source, output, *UNTOUCHED).err == ""
    assert audio_tracks(output) == audio_tracks(source)
    assert (cues(output), chapters(output)) == (cues(source), chapters(source))
    with av.open(output) as after:
        assert after.streams.video[0].metadata["timecode"] == "01:02:03:04"
        assert {key: after.metadata[key].split(";")[0] for key in tags} == tags


def test_mp4_keeps_its_cover_art(run, tmp_path):
    cover = ["-f", "lavfi", "-i", "color=blue:s=32x32:d=0.04"]
    options = "-map 0 -map 1 -c:v:0 libx264 -c:v:1 png -disposition:v:1 attached_pic"
    source = make_video(tmp_path / "in.mp4", *options.split(), inputs=cover)
    run(source, tmp_path / "out.mp4", *UNTOUCHED)
    assert streams(tmp_path / "out.mp4") == [("video", "h264"), ("video", "png")]


@pytest.mark.parametrize(
    ("name", "options", "other"), [("in.mkv", (), "out.mp4"), ("in.mp4", ("-c:s", "mov_text"), "out.mkv")]
)
def test_another_container_converts_text_subtitles_and_keeps_the_rest(run, tmp_path, name, options, other):
    source = rich_file(tmp_path, name, *options)
    assert "is converted to" in run(source, output := tmp_path / other, *UNTOUCHED).err
    assert audio_tracks(output) == audio_tracks(source)
    assert frame_times(output) == pytest.approx(frame_times(source), abs=0.002)
    assert "Héllo" in cues(output)
    assert cues(output).splitlines()[1] == cues(source).splitlines()[1]


@pytest.mark.parametrize(
    ("codec", "name", "converted"),
    [("aac", "out.webm", "opus"), ("pcm_u8", "out.mp4", "aac"), ("flac", "out.ts", "aac")],
)
def test_sound_that_a_container_cannot_hold_is_converted(run, tmp_path, codec, name, converted):
    source = make_video(tmp_path / "in.mkv", "-c:a", codec, "-pix_fmt", "yuv420p", inputs=tone(1), frames=25)
    assert "is converted to" in run(source, tmp_path / name, *UNTOUCHED).err
    (track,) = audio_tracks(tmp_path / name)
    assert (track.codec, track.last_time) == (converted, pytest.approx(1, abs=0.06))


def test_a_track_with_no_place_is_an_error_unless_it_may_be_dropped(cli, run, tmp_path):
    source = rich_file(tmp_path, "in.mkv")
    refused = cli("run", source, output := tmp_path / "out.avi")
    assert (refused.status, output.exists()) == (1, False)
    assert "subtitles" in refused.err and "--drop-streams" in refused.err and ".mkv" in refused.err
    assert "left out" in run(source, output, "--drop-streams", *UNTOUCHED).err


def test_a_section_starts_at_zero_with_its_own_sound_and_chapters(run, tmp_path):
    source = rich_file(tmp_path, "in.mkv")
    run(source, output := tmp_path / "out.mkv", "--start", "0:00.6", "--duration", 0.2, *UNTOUCHED)
    assert frame_times(output) == pytest.approx([0, 0.04, 0.08, 0.12, 0.16])
    assert [track.last_time for track in audio_tracks(output)] == pytest.approx([0.19, 0.19], abs=0.02)
    assert chapters(output) == [("Two", 0)]
