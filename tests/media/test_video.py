"""A file made by `run` differs from its source in its noise and its codec, and in nothing else."""

import av
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.support.clips import ffmpeg, make_video
from tests.support.reading import frame_times, looks, mean_psnr, pictures, raw_samples, streams
from vdenoise.media.video.reader import VideoReader

UNTOUCHED = ("--strength", 0)
LOSSLESS = (*UNTOUCHED, "--codec", "ffv1")
VARIABLE_RATE = ("-output_ts_offset", 1.5, "-fps_mode", "passthrough", "-enc_time_base", "1/1000")
FORMATS = (
    "yuv420p yuv411p yuv410p yuv440p yuv422p10le yuv444p12le yuv420p16le yuva420p "
    "gray gray16le gbrp10le bgra bgr0 gbrap16le"
)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=30)
@given(st.sampled_from(FORMATS.split()), st.integers(1, 70), st.integers(1, 70))
def test_strength_zero_is_bit_exact_in_any_format_and_size(run, tmp_path, pixel_format, width, height):
    source = make_video(
        tmp_path / "in.mkv", "-pix_fmt", pixel_format, "-c:v", "ffv1", "-level", 1, size=f"{width}x{height}", frames=2
    )
    run(source, tmp_path / "out.mkv", *LOSSLESS, "-y")
    assert raw_samples(tmp_path / "out.mkv", pixel_format) == raw_samples(source, pixel_format)
    assert looks(tmp_path / "out.mkv") == looks(source)


@pytest.mark.parametrize("pixel_format", ["yuv411p", "yuv422p10le", "yuv444p", "gray16le", "bgra", "yuva420p"])
def test_every_kind_of_format_is_denoised_and_alpha_is_kept(run, tmp_path, pixel_format):
    common = ("-pix_fmt", pixel_format, "-c:v", "ffv1")
    grey = "color=gray:s=67x45:r=25:d=0.2"
    fade = "format=yuva444p,geq=lum='p(X,Y)':a='X*3'"
    ffmpeg(
        "-f",
        "lavfi",
        "-i",
        f"{grey},format=yuv444p,noise=alls=25:allf=t,{fade}",
        *common,
        source := tmp_path / "in.mkv",
    )
    run(source, output := tmp_path / "out.mkv", "--codec", "ffv1")
    before, after = (list(VideoReader(path).frames())[-1] for path in (source, output))
    for noisy, result in zip(before.picture().planes, after.picture().planes, strict=True):
        assert result.std() < 0.5 * noisy.std()
    assert looks(output) == looks(source)
    if before.alpha:
        assert np.array_equal(before.alpha(), after.alpha())


@pytest.mark.parametrize(
    ("name", "options", "codec"),
    [
        ("a.mp4", "-pix_fmt yuv420p", "h264"),
        ("a.MOV", "-pix_fmt yuvj420p", "h264"),
        ("a.mp4", "-pix_fmt yuv420p10le -c:v libx265 -x265-params log-level=none", "hevc"),
        ("a.mov", "-pix_fmt yuv422p10le -c:v prores_ks -profile:v 1", "prores"),
        ("a.mov", "-pix_fmt argb -c:v qtrle", "qtrle"),
        ("a.webm", "-pix_fmt yuva420p -c:v libvpx-vp9", "vp9"),
        ("a.avi", "-pix_fmt yuvj422p -c:v mjpeg", "mjpeg"),
        ("a.avi", "-pix_fmt bgr24 -c:v rawvideo", "ffv1"),
        ("a.avi", "-c:v mpeg4 -bf 2", "h264"),
        ("a.mpg", "-c:v mpeg2video", "mpeg2video"),
        ("a.ts", "-c:v libx264", "h264"),
        ("a.mkv", "-pix_fmt yuv444p -c:v ffv1", "ffv1"),
        ("a.gif", "", "gif"),
    ],
)
def test_the_default_encoder_suits_the_source(run, tmp_path, name, options, codec):
    source = make_video(tmp_path / name, *options.split(), size="96x64")
    done = run(source, output := tmp_path / f"out-{name}", *UNTOUCHED)
    assert (streams(output), done.err) == ([("video", codec)], "")
    assert VideoReader(output).info.layout == VideoReader(source).info.layout
    assert VideoReader(output).timeline() == [frame.pts for frame in VideoReader(output).frames()]
    assert mean_psnr(pictures(output), pictures(source)) > 30
    assert np.allclose(np.diff(sorted(frame_times(output))), 0.04)


def test_odd_sizes_keep_their_size_in_mp4(run, tmp_path):
    source = make_video(tmp_path / "in.mkv", "-pix_fmt", "yuv420p", "-c:v", "ffv1", size="97x65")
    run(source, tmp_path / "out.mp4", *UNTOUCHED)
    assert pictures(tmp_path / "out.mp4")[0].size == (65, 97)
    assert "yuv444p" in run(source, tmp_path / "out.mov", *UNTOUCHED).err


@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".webm", ".ts"])
def test_variable_rate_and_a_late_first_frame_keep_every_timestamp(run, tmp_path, suffix):
    uneven = "settb=1/1000,setpts='N*40+N*N*3'"
    source = make_video(tmp_path / "in.mkv", *VARIABLE_RATE, "-pix_fmt", "yuv420p", frames=20, filters=uneven)
    run(source, output := tmp_path / f"out{suffix}", *UNTOUCHED)
    assert frame_times(source)[0] == 1.5
    assert frame_times(output) == pytest.approx(frame_times(source), abs=0.002)


def test_an_edit_list_keeps_hidden_frames_hidden(run, tmp_path):
    whole = make_video(tmp_path / "whole.mp4", "-pix_fmt", "yuv420p", frames=30)
    ffmpeg("-ss", 0.5, "-i", whole, "-c", "copy", source := tmp_path / "in.mp4")
    run(source, tmp_path / "out.mp4", *UNTOUCHED)
    assert len(frame_times(source)) < 20
    assert frame_times(tmp_path / "out.mp4") == pytest.approx(frame_times(source), abs=0.002)


def test_repeated_timestamps_lose_no_frame_and_do_not_drift(run, tmp_path):
    even = make_video(tmp_path / "even.mkv", "-c:v", "ffv1", frames=12)
    ffmpeg("-i", even, "-c", "copy", "-bsf:v", "setts=ts='floor(N/3)*120'", source := tmp_path / "in.mkv")
    run(source, tmp_path / "out.mkv", *UNTOUCHED)
    assert frame_times(tmp_path / "out.mkv") == pytest.approx(frame_times(source), abs=0.0021)


def test_a_recording_with_no_stated_duration_works(run, tmp_path):
    source = make_video(tmp_path / "in.webm", "-c:v", "libvpx", "-live", 1)
    assert VideoReader(source).info.frames is None
    run(source, tmp_path / "out.webm", *UNTOUCHED)
    assert frame_times(tmp_path / "out.webm") == frame_times(source)


@pytest.mark.parametrize(("name", "options"), [("out.mp4", UNTOUCHED), ("out.mkv", UNTOUCHED), ("out.mkv", LOSSLESS)])
def test_geometry_and_colour_tags_survive(run, tmp_path, name, options):
    tags = "setsar=32/27,setparams=color_primaries=bt470bg:color_trc=bt709:colorspace=bt470bg:range=pc"
    upright = make_video(
        tmp_path / "upright.mp4", "-pix_fmt", "yuvj420p", "-chroma_sample_location", "topleft", filters=tags
    )
    ffmpeg("-display_rotation", 90, "-display_hflip", "-i", upright, "-c", "copy", source := tmp_path / "in.mp4")
    run(source, tmp_path / name, *options)
    assert looks(source)["display_matrix"] and looks(source)["aspect"] != 1
    assert looks(tmp_path / name) == looks(source)
    assert VideoReader(tmp_path / name).info.chroma_siting == "topleft"


@pytest.mark.parametrize(("name", "options"), [("out.mp4", UNTOUCHED), ("out.mkv", LOSSLESS), ("out.webm", UNTOUCHED)])
def test_hdr10_keeps_its_depth_and_metadata(run, tmp_path, name, options):
    display = "master-display=G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50)"
    tags = "setsar=1,setparams=color_primaries=bt2020:color_trc=smpte2084:colorspace=bt2020nc:range=tv"
    x265 = ("-c:v", "libx265", "-x265-params", f"log-level=none:{display}:max-cll=1000,400")
    source = make_video(tmp_path / "in.mp4", "-pix_fmt", "yuv420p10le", *x265, size="96x64", frames=3, filters=tags)
    run(source, tmp_path / name, *options)
    before, after = looks(source), looks(tmp_path / name)
    kept, given_hdr = after.pop("hdr"), before.pop("hdr")
    assert after == before
    assert kept.light_level == (1000, 400)
    assert list(map(float, kept.mastering)) == pytest.approx(list(map(float, given_hdr.mastering)), abs=1e-4)


@pytest.mark.parametrize("pixel_format", ["yuv420p", "bgr0"])
def test_grey_footage_stays_exactly_grey(run, tmp_path, pixel_format):
    source = make_video(tmp_path / "in.mkv", "-pix_fmt", pixel_format, "-c:v", "ffv1", filters="format=gray")
    run(source, tmp_path / "out.mkv", "--codec", "ffv1")
    for picture in pictures(tmp_path / "out.mkv"):
        grey = picture.planes[0] if picture.colour == "rgb" else 0
        assert all(np.all(plane == grey) for plane in picture.planes[1:])


def interlaced(path, order):
    """One field dark and the other bright, so that any mixing of fields shows."""
    fields = f"format=yuv420p,geq=lum='60+120*mod(Y,2)':cb=128:cr=128,noise=alls=14:allf=t,setfield={order}"
    return make_video(path, "-flags", "+ildct+ilme", "-c:v", "mpeg2video", "-q:v", 2, size="64x64", filters=fields)


@pytest.mark.parametrize(("order", "name"), [("tff", "out.mp4"), ("bff", "out.mkv")])
def test_interlaced_video_is_denoised_by_field_and_keeps_its_order(run, tmp_path, order, name):
    source = interlaced(tmp_path / "in.mpg", order)
    run(source, tmp_path / name)
    assert looks(tmp_path / name)["first_field"] == {"tff": "top", "bff": "bottom"}[order]
    before, after = pictures(source)[4].planes[0], pictures(tmp_path / name)[4].planes[0]
    for field in (np.s_[0::2], np.s_[1::2]):
        assert after[field].mean() == pytest.approx(before[field].mean(), abs=0.01)
        assert after[field].std() < 0.5 * before[field].std()


def from_zero(times):
    return [time - times[0] for time in times]


def test_deinterlacing_makes_progressive_frames_at_the_same_times(run, tmp_path):
    source = interlaced(tmp_path / "in.ts", "tff")
    run(source, tmp_path / "out.mkv", "--deinterlace", *UNTOUCHED)
    assert looks(tmp_path / "out.mkv")["first_field"] is None
    assert frame_times(tmp_path / "out.mkv") == pytest.approx(from_zero(frame_times(source)), abs=0.002)


def test_rgb_is_converted_with_the_matrix_that_it_is_tagged_with(run, tmp_path):
    ffmpeg("-f", "lavfi", "-i", "color=red:s=64x48:d=0.1,format=rgb24", "-c:v", "ffv1", source := tmp_path / "in.mkv")
    run(source, tmp_path / "out.mp4", *UNTOUCHED)
    with av.open(tmp_path / "out.mp4") as container:
        assert next(container.decode(video=0)).to_ndarray(format="rgb24")[9, 9].tolist() == pytest.approx(
            [254, 0, 0], abs=3
        )


def test_compare_puts_before_beside_after(run, tmp_path):
    source = make_video(tmp_path / "in.mkv", "-pix_fmt", "yuv420p", "-c:v", "ffv1")
    run(source, tmp_path / "both.mkv", "--compare")
    run(source, tmp_path / "after.mkv")
    both, before, after = (
        pictures(path)[3].planes[0] for path in (tmp_path / "both.mkv", source, tmp_path / "after.mkv")
    )
    assert np.array_equal(both, np.hstack([before, after]))
