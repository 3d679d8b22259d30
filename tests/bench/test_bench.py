import csv
import io
import tarfile
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from tests.support.clips import make_video, rgb_pictures, save_frames, scene, write_crvd
from vdenoise.bench import metrics
from vdenoise.bench.cases import cases
from vdenoise.bench.cost import macs_per_pixel
from vdenoise.data.archives import unpack
from vdenoise.data.datasets import KNOWN, open_dataset
from vdenoise.errors import VdenoiseError
from vdenoise.models.table import build

QUICK = ("--preset", "fast", "--frames", 3, "--json")


def test_psnr_and_ssim_agree_with_scikit_image():
    clean = scene()[0]
    noisy = (clean + np.random.default_rng(0).normal(0, 0.05, clean.shape)).clip(0, 1).astype("f4")
    pair = rgb_pictures([noisy, clean])
    assert metrics.psnr(*pair) == pytest.approx(peak_signal_noise_ratio(clean, noisy, data_range=1), abs=1e-4)
    window = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}
    assert metrics.ssim(*pair) == pytest.approx(
        structural_similarity(clean, noisy, data_range=1, channel_axis=2, **window), abs=1e-4
    )


def test_flicker_counts_only_error_that_changes():
    clean = scene(frames=2)
    assert metrics.flicker(rgb_pictures(clean + 0.1), rgb_pictures(clean)) == pytest.approx(0, abs=1e-3)
    assert metrics.flicker(rgb_pictures([clean[0], clean[1] + 2 / 255]), rgb_pictures(clean)) == pytest.approx(
        2, abs=1e-3
    )


def test_operations_match_the_published_count_for_fastdvdnet():
    assert macs_per_pixel(build("fastdvdnet", "paper").eval()) == 318_096


def test_the_protocols_noise_is_unclipped_and_told():
    case = next(cases(open_dataset("synthetic"), ["gaussian:50"], 2, 0, as_video=False))
    assert case.pair.noisy[0].planes[0].min() < 0 and case.pair.sigma == 50 / 255


def test_one_seed_gives_one_result_in_every_form(cli, tmp_path):
    files = ("--csv", tmp_path / "rows.csv", "--plot", tmp_path / "plot.png")
    first, again, other = (
        cli("bench", "--dataset", "synthetic", "--sigma", 20, *QUICK, *more).json["results"]
        for more in (files, (), ("--seed", 1))
    )
    assert [row["psnr"] for row in first] == [row["psnr"] for row in again] != [row["psnr"] for row in other]
    assert all(row["psnr"] > row["input_psnr"] + 5 and row["ssim"] > 0.7 and row["fps"] > 0 for row in first)
    with (tmp_path / "rows.csv").open() as file:
        assert [float(row["psnr"]) for row in csv.DictReader(file)] == [row["psnr"] for row in first]
    assert (tmp_path / "plot.png").stat().st_size > 1000


def test_peers_share_the_input_and_each_improves_it(cli, tmp_path):
    save_frames(tmp_path / "clip", scene(frames=9, size=(64, 64), pan=0))
    rows = cli("bench", "--dataset", tmp_path, "--noise", "camera", "--peers", "--vmaf", "--json").json["results"]
    assert [row["model"] for row in rows] == ["swift", "hqdn3d", "nlmeans", "fftdnoiz", "atadenoise", "bm3d"]
    assert all(row["psnr"] > rows[0]["input_psnr"] and 0 < row["vmaf"] <= 100 for row in rows)


def test_a_partial_copy_runs_and_says_so_beside_the_published_figures(cli, tmp_path):
    save_frames(tmp_path / "GoPro" / "snowboard", scene(frames=2, size=(32, 32)))
    done = cli("bench", "--dataset", "set8", "--data-dir", tmp_path, "--model", "fastdvdnet")
    assert "not comparable" in done.err and "1 of its 8" in done.err
    assert all(part in done.out for part in ("published", "gaussian:10", "gaussian:50", "36.44"))


def test_crvd_shows_the_papers_figures_for_each_iso_and_for_the_whole_set(cli, tmp_path):
    write_crvd(tmp_path, 7)
    shown = cli("bench", "--dataset", "crvd", "--data-dir", tmp_path).out
    assert all(part in shown for part in ("43.36", "all ISOs", "44.72", "39.62"))


def test_derf_gives_each_way_of_adapting_its_own_published_figure(cli, tmp_path):
    save_frames(tmp_path / "tractor", scene(frames=10, size=(32, 32)))
    chosen = ("--model", "fastdvdnet", "--noise", "poisson:8", "--mf2f", "--tune", "sigma")
    means = cli("bench", "--dataset", "derf", "--data-dir", tmp_path, *chosen, "--json").json["means"]
    assert [mean["published_psnr"] for mean in means] == [36.00, 35.57]


def test_paired_folders_and_crvd_are_scored_as_they_are(cli, tmp_path):
    save_frames(tmp_path / "pairs" / "gt" / "a", scene())
    save_frames(tmp_path / "pairs" / "noisy" / "a", scene() + np.random.default_rng(0).normal(0, 0.05, scene().shape))
    write_crvd(tmp_path / "crvd", 7)
    for arguments, noise in (([tmp_path / "pairs"], "paired"), (["crvd", "--data-dir", tmp_path / "crvd"], "ISO12800")):
        (row,) = cli("bench", "--dataset", *arguments, "--json").json["results"]
        assert row["noise"] == noise and row["psnr"] > row["input_psnr"] + 4


def test_a_data_set_is_downloaded_once(cli, server, tmp_path, monkeypatch):
    monkeypatch.setitem(KNOWN, "set8", replace(KNOWN["set8"], link=f"{server.url}/set8.tar.gz"))
    failed = cli("bench", "--dataset", "set8")
    assert failed.status == 1 and all(part in failed.err for part in (server.url, "<sequence>", "--data-dir"))
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        archive.add(save_frames(tmp_path / "rafting", scene(frames=2)), "Set8/rafting")
    server.files["/set8.tar.gz"] = buffer.getvalue()
    for _ in range(2):
        assert cli("bench", "--dataset", "set8", "--sigma", 10, *QUICK).json["results"][0]["sequence"] == "rafting"
    assert len(server.requests) == 2


def test_derf_is_made_by_its_recipe(server, tmp_path, monkeypatch):
    monkeypatch.setitem(KNOWN, "derf", replace(KNOWN["derf"], link=f"{server.url}/"))
    monkeypatch.setattr("vdenoise.data.datasets._DERF", {"tractor": ("tractor_1080p25", 2)})
    server.files["/tractor_1080p25.y4m"] = make_video(tmp_path / "a.y4m", "-pix_fmt", "yuv420p", frames=5).read_bytes()
    (sequence,) = open_dataset("derf").sequences
    assert (sequence.name, sequence.clean(85).shape) == ("tractor", (3, 24, 32, 3))


def test_a_set_with_no_direct_address_says_where_to_get_it(cli):
    assert all(part in cli("bench", "--dataset", "crvd").err for part in ("drive.google.com", "ISO<I>", "--data-dir"))


@pytest.mark.parametrize(
    ("name", "cause"), [("../escaped", "outside"), ("/escaped", "outside"), ("large", "more than")]
)
def test_an_unsafe_archive_leaves_nothing(tmp_path, name, cause):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr(name, bytes(2000))
    with pytest.raises(VdenoiseError, match=cause):
        unpack(tmp_path / "a.zip", tmp_path / "out", 1000)
    assert list(tmp_path.iterdir()) == [tmp_path / "a.zip"]


def test_the_time_of_each_stage_is_reported(cli):
    (result,) = cli("bench", "--speed", "540p", *QUICK).json["results"]
    stages = ["decode", "conversion", "motion", "noise map", "network", "finishing", "rounding", "encode"]
    assert list(result["milliseconds_by_stage"]) == stages and all(result["milliseconds_by_stage"].values())
    assert result["traffic_bytes"] > 0 < result["stand_in_device"]["cpu_milliseconds"]
    assert result["size"] == "960x540" and result["macs_per_pixel"] > 1000


def test_a_name_that_looks_like_a_formula_stays_text_in_the_csv(cli, tmp_path):
    save_frames(tmp_path / "clips" / "=1+1", scene(frames=2, size=(32, 32)))
    options = ("--sigma", 20, "--preset", "fast", "--csv", tmp_path / "rows.csv", "--json")
    assert cli("bench", "--dataset", tmp_path / "clips", *options).json["results"][0]["sequence"] == "=1+1"
    with (tmp_path / "rows.csv").open() as file:
        assert next(csv.DictReader(file))["sequence"] == "'=1+1"


@pytest.mark.parametrize("state", ["missing", "empty", "other clips"])
def test_a_wrong_data_folder_is_told_the_layout(cli, tmp_path, state):
    folder = tmp_path / "data"
    if state == "empty":
        folder.mkdir()
    elif state == "other clips":
        save_frames(folder / "holiday", scene(frames=2))
    done = cli("bench", "--dataset", "set8", "--data-dir", folder)
    assert done.status == 1 and "<sequence>/<number>.png" in done.err and "hypersmooth" in done.err
