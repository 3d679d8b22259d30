"""Dolby Vision and HDR10+ come back with every frame. The metadata is made here, bit by bit."""

import re

import av
import pytest

from tests.support.clips import ffmpeg, make_video
from vdenoise.media.video.ffmpeg import run_ffmpeg
from vdenoise.media.video.mp4 import Box, read_movie, write_movie

FRAMES = 6
HDR = "setparams=color_primaries=bt2020:color_trc=smpte2084:colorspace=bt2020nc:range=tv"


def bits(*fields):
    """Each field is a value with its width, or a value alone for an exponential Golomb code."""
    text = "".join(
        f"{field[0]:0{field[1]}b}" if isinstance(field, tuple) else f"{field + 1:0{2 * (field + 1).bit_length() - 1}b}"
        for field in fields
    )
    text += "0" * (-len(text) % 8)
    return int(text, 2).to_bytes(len(text) // 8)


def unit(kind, body):
    return b"\0\0\0\1" + bytes([kind << 1, 1]) + re.sub(rb"\0\0(?=[\0-\3])", b"\0\0\3", body + b"\x80")


def mpeg_crc(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte << 24
        for _ in range(8):
            crc = crc << 1 ^ 0x104C11DB7 * (crc >> 31)
    return crc.to_bytes(4)


def rpu(number, profile=1):
    """It maps each colour by one straight line, whose offset is the frame's number."""
    sequence = [(1, 1), (0, 3), 23, (1, 2), (profile == 0, 1), 2, 2, 4, (0, 5), (1, 1)]
    pivots, line = [0, (0, 10), (1023, 10)], [0, 0, (0, 1), 0, (number + 1, 23), 1, (0, 23)]
    body = bits((2, 6), (18, 11), (profile, 4), (0, 4), *sequence, (0, 2), 0, 0, 0, *pivots * 3, 0, 0, *line * 3)
    return unit(62, b"\x19" + body + mpeg_crc(body))


def hdr10_plus(number):
    """One window, whose brightest colours grow with the frame's number."""
    brightness = [(1000 + number, 17)] * 4
    body = bytes.fromhex("b5003c00010401") + bits((1, 2), (400, 27), (0, 1), *brightness, (0, 4), (0, 10), (0, 3))
    return unit(39, bytes([4, len(body)]) + body)


def recording(path, before=lambda number: b"", after=lambda number: b""):
    coding = ("-c:v", "libx265", "-pix_fmt", "yuv420p10le", "-x265-params", "log-level=none:bframes=0")
    plain = make_video(path.with_name("plain.hevc"), *coding, size="96x64", frames=FRAMES, filters=HDR).read_bytes()
    # A unit of a kind below 32 holds a picture.
    pictures = list(re.finditer(rb"\0?\0\0\x01[\0-\x3f]\x01.*?(?=\0?\0\0\x01|\Z)", plain, re.DOTALL))
    frames = [before(number) + found[0] + after(number) for number, found in enumerate(pictures)]
    stream = plain[: pictures[0].start()] + b"".join(frames)
    ffmpeg("-r", 25, "-f", "hevc", "-i", "-", "-c", "copy", path, feed=stream)
    if after is rpu:
        movie, profile_8_1 = read_movie(path), bytes.fromhex("0100100d10").ljust(24, b"\0")
        movie.tracks(b"vide")[0].video_entry().put(b"dvvC", [Box(b"dvvC", profile_8_1)])
        write_movie(path, movie)
    return path


def side_data(path, kind):
    with av.open(path) as container:
        return [bytes(frame.side_data.get(kind) or b"") for frame in container.decode(video=0)]


@pytest.mark.parametrize("name", ["out.mp4", "out.mov", "out.mkv"])
def test_dolby_vision_keeps_its_record_and_the_rpu_of_every_frame(run, tmp_path, name):
    source = recording(tmp_path / "in.mp4", after=rpu)
    output = tmp_path / name
    assert not run(source, output, "--preset", "fast").err
    before, after = (side_data(path, "DOVI_RPU_BUFFER") for path in (source, output))
    assert after == before and len(set(before)) == FRAMES
    assert b"DOVI configuration record" in run_ffmpeg("-i", output).stderr


def test_dolby_vision_is_converted_for_av1(run, tmp_path):
    run(recording(tmp_path / "in.mp4", after=rpu), output := tmp_path / "out.mp4", "--codec", "av1", "--strength", 0)
    assert len(set(side_data(output, "DOVI_METADATA"))) == FRAMES
    assert b"profile: 10" in run_ffmpeg("-i", output).stderr


def test_profile_5_is_refused_before_the_work(cli, tmp_path):
    done = cli("run", recording(tmp_path / "in.mp4", after=lambda number: rpu(number, 0)), tmp_path / "out.mp4")
    assert (done.status, "profile 5" in done.err) == (1, True)


@pytest.mark.parametrize(("name", "codec"), [("out.mp4", "hevc"), ("out.mkv", "hevc"), ("out.mp4", "av1")])
def test_each_frame_keeps_its_hdr10_plus(run, tmp_path, name, codec):
    source = recording(tmp_path / "in.mp4", before=hdr10_plus)
    output = tmp_path / name
    assert not run(source, output, "--codec", codec, "--strength", 0).err
    before, after = (side_data(path, "DYNAMIC_HDR_PLUS") for path in (source, output))
    assert after == before and len(set(before)) == FRAMES
