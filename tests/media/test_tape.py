"""Interlacing and pulldown are found in the picture, and undone with the sound in step."""

import cv2
import numpy as np
import pytest

from tests.support.clips import ffmpeg, tone, write_luma
from tests.support.commands import in_subprocess, interrupt
from tests.support.reading import audio_tracks, frame_times, looks, luma_of
from vdenoise.media.video.combing import Scan, scan_of
from vdenoise.media.video.reader import VideoReader

COPY = ("--strength", 0, "--codec", "ffv1")
PULLDOWN = [(0, 0), (1, 1), (1, 2), (2, 3), (3, 3)]
"""The film frames of the first and of the second field."""


def moments(count, speed=2):
    """A pan over a soft texture."""
    wall = cv2.resize(np.random.default_rng(0).uniform(40, 210, (8, 60)), (720, 96), interpolation=cv2.INTER_CUBIC)
    return np.stack([wall[:, speed * t : speed * t + 128] for t in range(count)]).round()


def woven(pictures, pairs, first_field):
    second = int(first_field == "top")
    frames = pictures[[first for first, _ in pairs]]
    frames[:, second::2] = pictures[[other for _, other in pairs], second::2]
    return frames


def interlaced(pictures, first_field):
    return woven(pictures, [(t, t + 1) for t in range(0, len(pictures), 2)], first_field)


def telecined(pictures, first_field):
    return woven(pictures, [(t + a, t + b) for t in range(0, len(pictures), 4) for a, b in PULLDOWN], first_field)


def capture(path, frames, *options, sigma=0):
    """At the NTSC rate, with sound, and marked as progressive unless `options` say otherwise."""
    noisy = frames + np.random.default_rng(1).normal(0, sigma, frames.shape)
    sound = (*tone(len(frames) / 29.97), "-c:a", "flac" if path.suffix == ".mkv" else "pcm_s16le")
    return write_luma(path, noisy, *sound, *options, rate="30000/1001")


def rms(error):
    return np.sqrt(np.mean(error**2))


@pytest.mark.parametrize("sigma", [0, 8])
@pytest.mark.parametrize(
    ("frames", "expected"),
    [
        (moments(30), Scan("progressive")),
        (moments(15).repeat(2, axis=0), Scan("progressive")),
        (moments(30, speed=0), Scan("unknown")),
        *((interlaced(moments(60), first), Scan("interlaced", first)) for first in ("top", "bottom")),
        *((telecined(moments(32), first)[2:], Scan("telecined", first)) for first in ("top", "bottom")),
    ],
    ids=["pan", "doubled", "still", "top", "bottom", "top film", "bottom film"],
)
def test_the_picture_tells_its_scan(tmp_path, frames, expected, sigma):
    assert scan_of(VideoReader(capture(tmp_path / "in.mkv", frames, sigma=sigma)), thoroughly=True) == expected


def test_analyze_says_when_the_picture_contradicts_the_flags(cli, run, tmp_path):
    source = capture(tmp_path / "in.mkv", interlaced(moments(24), "bottom"), sigma=3)
    scan = cli("analyze", source, "--json").json["scan"]
    assert [scan[key] for key in ("picture", "field_order", "flagged_field_order")] == [
        "interlaced",
        "bottom",
        "progressive",
    ]
    assert "--field-order bottom" in scan["advice"]
    assert not run(source, marked := tmp_path / "b.mkv", *COPY, "--field-order", "bottom").err
    assert looks(marked)["first_field"] == "bottom"
    assert not run(marked, tmp_path / "c.mkv", *COPY).err


@pytest.mark.parametrize("flag", ["prog", "tff", "bff"])
@pytest.mark.parametrize(("option", "step"), [("--deinterlace", 2), ("--field-rate", 1)])
def test_deinterlacing_follows_the_picture_whatever_the_flag(run, tmp_path, flag, option, step):
    pictures = moments(24)
    source = capture(tmp_path / "in.mkv", interlaced(pictures, "bottom"), "-vf", f"setfield={flag}")
    assert bool(run(source, output := tmp_path / "out.mkv", option, *COPY).err) == (flag != "bff")
    assert rms(luma_of(output) - pictures[::step]) < 1.5
    assert frame_times(output) == pytest.approx(np.arange(0, 24, step) * 1001 / 60000, abs=0.002)
    assert (looks(output)["first_field"], audio_tracks(output)) == (None, audio_tracks(source))


def test_the_field_order_can_be_forced(run, tmp_path):
    pictures = moments(24)
    source = capture(tmp_path / "in.mkv", interlaced(pictures, "top"))
    run(source, tmp_path / "out.mkv", "--field-rate", "--field-order", "bottom", *COPY)
    assert rms(luma_of(tmp_path / "out.mkv")[0::2] - pictures[1::2]) < 2


def test_deinterlacing_progressive_video_says_that_it_does_nothing(run, tmp_path):
    source = capture(tmp_path / "in.mkv", moments(12))
    assert "not deinterlaced" in run(source, tmp_path / "out.mkv", "--deinterlace", *COPY).err
    assert np.array_equal(luma_of(tmp_path / "out.mkv"), luma_of(source))


@pytest.mark.parametrize(
    ("name", "first_field", "depth"), [("in.mkv", "top", ""), ("in.avi", "bottom", ""), ("in.mkv", "top", "10le")]
)
def test_detelecine_gives_back_the_frames_of_the_film(run, tmp_path, name, first_field, depth):
    film = moments(24)
    source = capture(tmp_path / name, telecined(film, first_field), "-pix_fmt", f"yuv420p{depth}")
    run(source, output := source.with_stem("out"), "--detelecine", *COPY)
    assert np.array_equal(luma_of(output), film)
    assert frame_times(output) == pytest.approx(np.arange(24) * 1001 / 24000, abs=0.002)
    assert audio_tracks(output) == audio_tracks(source)


def test_detelecine_is_not_misled_by_noise_nor_by_a_cut_cadence(run, tmp_path):
    film = moments(28)
    source = capture(tmp_path / "in.mkv", telecined(film, "top")[1:-2], sigma=6)
    run(source, tmp_path / "out.mkv", "--detelecine", *COPY)
    errors = np.array([[rms(frame - picture) for picture in film] for frame in luma_of(tmp_path / "out.mkv")])
    assert (errors.min(axis=1) < 6.3).all() and list(errors.argmin(axis=1)[:25]) == list(range(1, 26))


@pytest.mark.parametrize("option", ["deinterlace", "field_rate", "detelecine"])
def test_a_resumed_run_and_a_section_have_the_frames_of_a_whole_run(run, tmp_path, option):
    frames = telecined(moments(96), "top")[3:] if option == "detelecine" else interlaced(moments(160), "top")
    source, flag = capture(tmp_path / "in.mkv", frames, sigma=3), "--" + option.replace("_", "-")
    run(source, whole := tmp_path / "whole.mkv", flag, *COPY)
    interrupt(source, output := tmp_path / "out.mkv", 60, strength=0.0, codec="ffv1", **{option: True})
    assert run(source, output, flag, *COPY, "--json").json["resumed_frames"] == 48
    assert np.array_equal(luma_of(output), luma_of(whole)) and frame_times(output) == frame_times(whole)
    run(source, section := tmp_path / "section.mkv", flag, *COPY, "--start", frame_times(whole)[55] - 0.005)
    assert np.array_equal(luma_of(section), luma_of(whole)[55:])


def test_a_pipe_is_deinterlaced_by_its_picture(tmp_path):
    pictures = moments(24)
    piped = ffmpeg("-i", capture(tmp_path / "in.mkv", interlaced(pictures, "bottom")), "-f", "yuv4mpegpipe", "-")
    (output := tmp_path / "out.y4m").write_bytes(
        in_subprocess("run", "-", "-", "--field-rate", "--strength", 0, input=piped).stdout
    )
    assert rms(luma_of(output) - pictures) < 1.5 and b"F60000:1001 Ip" in output.read_bytes()[:60]


def test_a_patch_of_fine_stripes_that_moves_is_not_taken_for_combing(tmp_path):
    ffmpeg("-f", "lavfi", "-i", "testsrc2=s=160x96:d=1", "-c:v", "ffv1", source := tmp_path / "in.mkv")
    assert scan_of(VideoReader(source), thoroughly=False).first_field is None


def test_combed_video_that_is_marked_as_progressive_is_denoised_by_field_and_keeps_its_flags(run, tmp_path):
    source = capture(tmp_path / "in.mkv", interlaced(moments(24), "top"), sigma=6)
    run(source, unasked := tmp_path / "unasked.mkv", "--preset", "fast")
    run(source, by_field := tmp_path / "fields.mkv", "--preset", "fast", "--field-order", "top")
    assert np.array_equal(luma_of(unasked), luma_of(by_field)) and looks(unasked)["first_field"] is None
