"""Hardware encoders cannot be opened here, so these check what they are told."""

from fractions import Fraction

import pytest

from vdenoise.media.frames import Layout, VideoInfo
from vdenoise.media.video.encoder_options import default_options

INFO = VideoInfo(320, 240, Layout("yuv"), Fraction(25), Fraction(1, 25))


@pytest.mark.parametrize("name", ["h264_videotoolbox", "hevc_videotoolbox"])
def test_videotoolbox_gets_a_quality_that_falls_as_crf_rises(name):
    settings = [default_options(name, "mp4", INFO, crf) for crf in (0, None, 30, 63)]
    qualities = [int(options["global_quality"]) / 118 for options in settings]
    assert 100 >= qualities[0] > qualities[1] > qualities[2] > qualities[3] >= 1
    assert all(options["flags"] == "+qscale" for options in settings)


@pytest.mark.parametrize("name", ["h264_amf", "hevc_amf"])
def test_crf_reaches_every_type_of_frame_that_amf_has(name):
    options = default_options(name, "mp4", INFO, 22.4)
    assert options["rc"] == "cqp" and options["qp_i"] == options["qp_p"] == "22"
    assert ("qp_b" in options) == (name == "h264_amf")
