"""What a container holds beside the frames comes back where its readers look for it."""

import os
import re

import av
import numpy as np
import pytest

from tests.support.clips import ffmpeg, make_video, tone, write_luma
from tests.support.reading import frame_times, luma_of
from vdenoise.media.frames import Crop
from vdenoise.media.video.ffmpeg import run_ffmpeg
from vdenoise.media.video.quicktime import add_crop

COPY = ("--strength", 0)
PLAIN = ("-pix_fmt", "yuv420p")


def size_in_a_player(path):
    return re.search(rb"W(\d+) H(\d+)", ffmpeg("-i", path, "-frames:v", 1, "-f", "yuv4mpegpipe", "-")).groups()


def tags_of(path):
    with av.open(path, metadata_errors="surrogateescape") as container:
        return {key.lower(): value for key, value in container.metadata.items()}


@pytest.mark.parametrize("name", ["out.mov", "out.mp4", "out.mkv"])
def test_the_containers_crop_is_kept(run, tmp_path, name):
    source = make_video(tmp_path / "in.mov", *PLAIN, frames=2)
    add_crop(source, Crop(left=4, right=12, top=6, bottom=2))
    run(source, output := tmp_path / name, *COPY)
    assert size_in_a_player(output) == size_in_a_player(source) == (b"48", b"40")
    assert b"Frame Cropping: 4/12/6/2" in run_ffmpeg("-i", output).stderr


def test_quicktimes_colour_and_gamma_boxes_are_kept(run, tmp_path):
    options = ("-c:v", "prores_ks", "-movflags", "write_colr+write_gama", "-mov_gamma", 2.2)
    source = make_video(tmp_path / "in.mov", *options, frames=2, filters="setparams=color_primaries=bt709")
    run(source, output := tmp_path / "out.mov", *COPY)
    for box in (rb"colrnclc.{6}", rb"\x0cgama.{4}"):
        assert re.search(box, source.read_bytes(), re.DOTALL)[0] in output.read_bytes()


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "dpx", "exr"])
def test_the_shape_of_the_pixels_goes_into_images_and_comes_back(run, tmp_path, suffix):
    source = make_video(tmp_path / "in.mkv", *PLAIN, frames=2, filters="setsar=4/3")
    run(source, frames := tmp_path / "frames" / f"%d.{suffix}", *COPY)
    run(frames, tmp_path / "back.mp4", *COPY)
    with av.open(tmp_path / "back.mp4") as container:
        assert float(container.streams.video[0].sample_aspect_ratio) == pytest.approx(4 / 3, rel=0.01)


def test_library_tags_stay_itunes_atoms(run, tmp_path):
    tags = ("-metadata", "title=Dawn", "-metadata", "show=Tides", "-metadata", "season_number=3")
    run(source := make_video(tmp_path / "in.mp4", *PLAIN, *tags, frames=2), output := tmp_path / "out.mp4", *COPY)
    for atom in (b"\xa9nam", b"tvsh", b"tvsn"):
        assert re.search(atom + rb".{17}", source.read_bytes(), re.DOTALL)[0] in output.read_bytes()


def test_there_is_one_creation_time(run, tmp_path):
    options = ("-movflags", "use_metadata_tags", "-metadata", "com.apple.quicktime.make=Maker")
    dated = make_video(tmp_path / "dated.mov", *PLAIN, "-metadata", "creation_time=2021-03-04T05:06:07Z", frames=2)
    run(make_video(tmp_path / "keys.mov", *PLAIN, *options, frames=2), tmp_path / "out.mov", *COPY)
    assert tags_of(tmp_path / "out.mov")["com.apple.quicktime.make"] == "Maker"
    for name in ("dated.mp4", "dated2.mov"):
        run(dated, tmp_path / name, *COPY)
        assert tags_of(tmp_path / name)["creation_time"] == "2021-03-04T05:06:07.000000Z"


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot pass other bytes than text to FFmpeg")
@pytest.mark.parametrize(("suffix", "key", "value"), [("avi", "artist", "Andr\udce9"), ("mkv", "product_line", "B4")])
def test_a_tag_keeps_its_bytes_whatever_its_name(run, tmp_path, suffix, key, value):
    source = make_video(tmp_path / f"in.{suffix}", "-metadata", f"{key}={value}", frames=2)
    run(source, output := source.with_stem("out"), *COPY)
    assert tags_of(output)[key] == tags_of(source)[key] == value


def test_a_constant_rate_on_a_clock_of_milliseconds_stays_constant(run, tmp_path):
    run(make_video(tmp_path / "in.mkv", *PLAIN, "-r", "30000/1001", frames=12), tmp_path / "out.mp4", *COPY)
    assert np.diff(frame_times(tmp_path / "out.mp4")) == pytest.approx(1001 / 30000, rel=1e-4)


def test_sound_that_an_edit_list_hides_stays_hidden(run, tmp_path):
    whole = make_video(tmp_path / "whole.mp4", *PLAIN, inputs=tone(2), frames=50)
    ffmpeg("-ss", 1.4, "-i", whole, "-c", "copy", source := tmp_path / "in.mp4")
    run(source, output := tmp_path / "out.mkv", *COPY)
    assert len(ffmpeg("-i", output, "-vn", "-f", "u8", "-")) / 48000 == pytest.approx(0.6, abs=0.08)


def test_subtitles_on_screen_at_the_ends_of_a_section_are_cut_to_fit(run, tmp_path):
    cues = "1\n00:00:00,100 --> 00:00:00,600\nFirst\n\n2\n00:00:00,700 --> 00:00:05,000\nSecond\n"
    (subtitles := tmp_path / "cues.srt").write_text(cues)
    source = make_video(tmp_path / "in.mkv", "-c:s", "srt", inputs=["-i", subtitles], frames=30)
    run(source, output := tmp_path / "out.mkv", "--start", 0.4, "--end", 0.8, *COPY)
    times = re.findall(r"00:00:00,(\d+)", ffmpeg("-i", output, "-f", "srt", "-").decode())
    assert times == ["000", "200", "300", "400"]


def test_a_profile_that_has_one_depth_gets_it(run, tmp_path):
    source = make_video(tmp_path / "in.mp4", *PLAIN, size="256x128", frames=1)
    run(source, output := tmp_path / "out.mov", "--codec", "dnxhd", "-e", "profile=dnxhr_hqx", *COPY)
    with av.open(output) as container:
        assert container.streams.video[0].format.name == "yuv422p10le"


def test_a_dark_sky_does_not_band_in_the_default_output(run, tmp_path):
    ramp = np.linspace(30, 36, 384)
    noisy = write_luma(tmp_path / "noisy.mkv", ramp + np.random.default_rng(0).normal(0, 3, (12, 128, 384)))
    ffmpeg("-i", noisy, "-crf", 10, source := tmp_path / "in.mp4")
    run(source, output := tmp_path / "out.mp4")
    luma = luma_of(output)[6:]
    # A band is a wide area of one value.
    assert np.mean(np.ptp(luma.reshape(6, 16, 8, 48, 8), axis=(2, 4)) == 0) < 0.15
    assert (luma - ramp).std() < 1.5


def test_ntsc_dv_with_a_crop_is_not_tagged_as_pal(run, tmp_path):
    source = make_video(
        tmp_path / "in.mov", "-c:v", "dvvideo", "-pix_fmt", "yuv411p", "-r", "ntsc", size="720x480", frames=1
    )
    add_crop(source, Crop(left=8, right=8, top=0, bottom=0))
    run(source, output := tmp_path / "out.mov", *COPY)
    with av.open(output) as container:
        assert container.streams.video[0].codec_context.codec_tag == "dvc "
