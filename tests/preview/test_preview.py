import base64
import json
import shlex
from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile

from tests.support.clips import make_video, save_frames, scene, write_lossless
from vdenoise.jobs.sources import open_source
from vdenoise.media.picture import Picture
from vdenoise.media.video.form import Form
from vdenoise.media.video.reader import VideoReader
from vdenoise.options import Options
from vdenoise.preview.display import Display
from vdenoise.preview.moments import telling_moments
from vdenoise.preview.noise_maps import CropNoise, add_noise_maps
from vdenoise.preview.render import render_preview
from vdenoise.preview.seeking import Seeker

FAST = Options(weights="fast")


def pixels(url):
    return cv2.imdecode(np.frombuffer(base64.b64decode(url.partition(",")[2]), "u1"), cv2.IMREAD_COLOR_RGB) * 1.0


def test_it_finds_the_noisiest_darkest_most_detailed_and_fastest(tmp_path):
    rng, still = np.random.default_rng(0), cv2.GaussianBlur(scene(frames=1)[0], (0, 0), 3) * 0.5 + 0.3
    texture = cv2.resize(rng.random((12, 16, 3)), (128, 96), interpolation=cv2.INTER_NEAREST)
    shots = {
        "Fastest": [np.roll(still, 20 * t, axis=1) for t in range(50)],
        "Noisiest": still + rng.normal(0, 0.1, (50, *still.shape)),
        "Most detailed": [texture] * 50,
        "Darkest": [still * 0.2] * 50,
    }
    opened = open_source(write_lossless(tmp_path / "in.mkv", np.concatenate(list(shots.values()))), Options())
    found = {moment.title: int(moment.seconds // 2) for moment in telling_moments(opened, Seeker(opened.source))}
    assert found == {title: index for index, title in enumerate(shots)}


@pytest.mark.parametrize("suffix", ["mp4", "mkv", "ts"])
def test_a_long_video_is_not_read_through(tmp_path, monkeypatch, suffix):
    source = make_video(tmp_path / f"in.{suffix}", "-g", 25, "-preset", "ultrafast", "-pix_fmt", "yuv420p", frames=3000)
    decoded, form_of = [], Form.of
    monkeypatch.setattr(Form, "of", lambda *arguments: decoded.append(1) or form_of(*arguments))
    monkeypatch.setattr(VideoReader, "index", property(lambda _: pytest.fail("it was indexed")))
    data = render_preview(source, FAST, [100])
    assert data["moments"][0]["seconds"] == pytest.approx(100) and 0 < len(decoded) < 400


def test_a_crop_with_repairs_agrees_with_a_run(run, tmp_path):
    clean, rng = scene(frames=16, size=(352, 576)) * 0.7 + 0.1, np.random.default_rng(0)
    source = write_lossless(
        tmp_path / "in.mkv", clean * rng.normal(1, 0.05, (16, 1, 1, 1)) + rng.normal(0, 0.04, clean.shape)
    )
    data = render_preview(source, Options(weights="fast", deflicker=True), [8 / 25])
    run(*shlex.split(data["command"])[2:], "--codec", "ffv1")
    reader, moment = VideoReader(tmp_path / "in.denoised.mkv"), data["moments"][0]
    result = list(reader.frames())[9].picture()
    whole = Display.of(reader, result).show(result)[moment["top"] :, moment["left"] :][:272, :480]
    assert 10 * np.log10(255**2 / np.mean(np.square(pixels(moment["loops"]["swift 1"][1]) - whole))) > 42
    assert data["repairs"] == [{"damage": "flicker", "option": "--deflicker", "is_on": True}]


@pytest.mark.parametrize("kind", ["images", "one image", "raw", "interlaced"])
def test_other_sources_get_a_command_that_works(run, tmp_path, kind):
    clip = scene(frames=3) * 0.6 + np.random.default_rng(0).normal(0.2, 0.04, scene(frames=3).shape)
    source, options = save_frames(tmp_path / "in", clip), FAST
    if kind == "one image":
        source /= "0.png"
    elif kind == "raw":
        (source := tmp_path / "burst").mkdir()
        for number, frame in enumerate(clip):
            tifffile.imwrite(source / f"{number}.tif", (frame[..., 1].clip(0) * 4000).astype("u2"))
        options = Options(bayer="GRBG", white_level=4095.0, preset="fast")
    elif kind == "interlaced":
        source = make_video(tmp_path / "in.mkv", "-flags", "+ildct", "-pix_fmt", "yuv420p", filters="setfield=tff")
    data = render_preview(source, options, [])
    before, after = (pixels(data["moments"][0]["loops"][name][0]) for name in ("original", f"{data['preset']} 1"))
    assert 0 < np.abs(before - after).mean() < 15 and data["first_field"] == ("top" if kind == "interlaced" else None)
    run(*shlex.split(data["command"])[2:])


@pytest.mark.parametrize(("transfer", "reference_white"), [(16, 0.58), (18, 0.75)])
def test_hdr_is_tone_mapped(transfer, reference_white):
    ramp = Picture((np.array([[0, reference_white, 0.9]], "f4"),), "grey")
    black, white, highlight = Display((0.2627, 0.678, 0.0593), transfer, True).show(ramp)[0, :, 1]
    assert black == 0 and 215 < white < 235 < highlight < 255


def test_only_an_earlier_preview_is_replaced_unasked(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = ("preview", make_video(tmp_path / "in.mkv", frames=1), "--weights", "fast", "--json")
    assert [json.loads(cli(*command).out)["output"] for _ in range(2)] == ["in.preview.html"] * 2
    (tmp_path / "in.preview.html").write_text("mine")
    assert "already exists" in cli(*command).err and (tmp_path / "in.preview.html").read_text() == "mine"


def test_a_time_beyond_the_end_and_a_pipe_are_refused(cli, tmp_path):
    output = ("-o", tmp_path / "page.html")
    assert "beyond the end" in cli("preview", make_video(tmp_path / "in.mkv"), "--at", "1:00", *output).err
    assert cli("preview", "-", *output).status == 2 and not output[1].exists()


def test_the_page_names_no_folder_that_the_command_did_not(run, tmp_path, monkeypatch):
    (tmp_path / "clips").mkdir()
    make_video(tmp_path / "clips" / "in.MOV", "-pix_fmt", "yuv420p", frames=2)
    monkeypatch.chdir(tmp_path)
    data = render_preview(Path("clips", "in.MOV"), FAST, [])
    assert tmp_path.name not in json.dumps(data)
    run(*shlex.split(data["command"])[2:], *["--depth", 10] * data["offers_ten_bits"])
    assert VideoReader(tmp_path / "clips" / "in.denoised.MOV").info.layout.bits == 10


def test_crops_show_different_places_where_that_costs_little(tmp_path):
    still = cv2.resize(scene(frames=1)[0], (1024, 576)) * 0.6 + 0.2
    clip = still + np.random.default_rng(0).normal(0, 0.03, (3, *still.shape))
    opened = open_source(write_lossless(tmp_path / "in.mkv", clip), Options())
    is_shown = np.zeros((576, 1024), bool)
    for moment in telling_moments(opened, Seeker(opened.source)):
        is_shown[moment.top :, moment.left :][:272, :480] = True
    assert is_shown.sum() > 2.5 * 272 * 480


def test_maps_share_one_scale_and_the_noisiest_is_the_one_that_measures_so():
    shown = [{"title": "Noisiest"}, {"title": "Fastest"}]
    scale = add_noise_maps(shown, [CropNoise(np.full((4, 4), sigma, "f4"), sigma) for sigma in (1.5, 6)])
    assert [moment["title"] for moment in shown] == ["Plain area", "Fastest, noisiest"] and scale["most"] == 6
    assert [moment["noise"]["verdict"][0] for moment in shown] == ["a little noise", "a lot of noise"]
    assert np.array_equal([pixels(m["noise"]["image"])[0, 0] for m in shown], pixels(scale["colours"])[0, [64, 255]])
