"""Hardware encoders cannot be opened here, so these check what they are told."""

from dataclasses import replace
from fractions import Fraction

import pytest

from vdenoise.media.frames import VideoInfo
from vdenoise.media.layout import Layout
from vdenoise.media.video import encoders
from vdenoise.media.video.encoder_options import default_options

INFO = VideoInfo(320, 240, Layout("yuv"), Fraction(25), Fraction(1, 25))


@pytest.mark.parametrize("name", ["h264_videotoolbox", "hevc_videotoolbox"])
def test_videotoolbox_gets_a_quality_that_falls_as_crf_rises(name):
    settings = [default_options(name, "mp4", INFO, crf, "usual") for crf in (0, None, 30, 63)]
    qualities = [int(options["global_quality"]) / 118 for options in settings]
    assert 100 >= qualities[0] > qualities[1] > qualities[2] > qualities[3] >= 1
    assert all(options["flags"] == "+qscale" for options in settings)


@pytest.mark.parametrize("name", ["h264_amf", "hevc_amf"])
def test_crf_reaches_every_type_of_frame_that_amf_has(name):
    options = default_options(name, "mp4", INFO, 22.4, "usual")
    assert options["rc"] == "cqp" and options["qp_i"] == options["qp_p"] == "22"
    assert ("qp_b" in options) == (name == "h264_amf")


def test_media_foundation_gets_a_quality_that_falls_as_crf_rises():
    better, worse = (default_options("h264_mf", "mp4", INFO, crf, "usual") for crf in (None, 30))
    assert better["rate_control"] == "quality" and 100 >= int(better["quality"]) > int(worse["quality"]) >= 1


FORMATS = {
    "qsv": ["nv12", "p010le", "yuyv422", "y210le", "qsv", "bgra", "x2rgb10le", "vuyx"],
    "amf": ["nv12", "yuv420p", "d3d11", "p010le", "bgr0", "rgb0", "bgra", "argb", "rgba"],
    "nvenc": ["yuv420p", "nv12", "p010le", "yuv444p", "yuv444p16le", "bgr0", "bgra", "gbrp", "gbrp16le", "cuda"],
}


@pytest.mark.parametrize("family", FORMATS)
@pytest.mark.parametrize("codec", ["h264", "hevc"])
@pytest.mark.parametrize(
    "layout",
    [Layout("yuv", 8, "422"), Layout("yuv", 10, "422"), Layout("rgb", 16), Layout("rgb", alpha=True), Layout("grey")],
)
def test_a_hardware_encoder_gets_420_that_players_take_with_true_tags(family, codec, layout, monkeypatch):
    monkeypatch.setattr(encoders, "formats_of", lambda name: FORMATS[family])
    monkeypatch.setattr(encoders, "_known", lambda name: name)
    choice, notices = encoders.EncoderChoice(f"{codec}_{family}"), []
    target = encoders.plan_encoder("mp4", replace(INFO, layout=layout), choice, notices.append).target
    bits = 10 if codec == "hevc" and layout.bits > 8 else 8
    assert replace(target.layout, full_range=True) == Layout("yuv", bits, "420")
    assert layout.colour == "yuv" or (target.matrix, target.layout.full_range) == (1, False)
    assert bool(notices) == (layout.colour != "grey")


def test_nvenc_is_not_asked_to_code_fields(monkeypatch):
    monkeypatch.setattr(encoders, "formats_of", lambda name: FORMATS["nvenc"])
    monkeypatch.setattr(encoders, "_known", lambda name: name)
    interlaced = replace(INFO, first_field="top")
    plans = [
        encoders.plan_encoder("mp4", interlaced, encoders.EncoderChoice(name), print)
        for name in ("h264_nvenc", "libx264")
    ]
    assert [plan.target.first_field for plan in plans] == [None, "top"]
