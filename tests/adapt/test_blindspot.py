from dataclasses import asdict

import numpy as np
import pytest

from tests.support.clips import scene, write_lossless
from tests.support.reading import mean_psnr, pictures
from vdenoise.data import synthetic_noise
from vdenoise.models.table import build
from vdenoise.weights import checkpoint
from vdenoise.weights.store import find_weights


@pytest.mark.usefixtures("few_crops")
def test_training_on_the_noisy_video_alone_denoises_it(cli, run, tmp_path):
    clip = scene(frames=8)
    clean = pictures(write_lossless(tmp_path / "clean.mkv", clip))
    source = write_lossless(tmp_path / "in.mkv", synthetic_noise.gaussian(clip, 0.1, np.random.default_rng(0)))
    start = build("stbn", options=asdict(find_weights("stbn", None).load().config) | {"without": ["restorer"]})
    checkpoint.save(start, untrained := tmp_path / "untrained.safetensors")

    def score(weights):
        run(source, tmp_path / "out.mkv", "--weights", weights, "--codec", "ffv1", "-y")
        return mean_psnr(pictures(tmp_path / "out.mkv"), clean)

    tuned = cli("finetune", "--blind-spot", source, "--from-scratch", "--steps", 40, "--json").json
    assert tuned["improved"] and tuned["loss_after"] < tuned["loss_before"]
    assert score(tuned["output"]) > max(score(untrained) + 1, mean_psnr(pictures(source), clean) + 4)


def test_correlated_noise_is_sent_to_mf2f(cli, tmp_path):
    source = write_lossless(tmp_path / "in.mkv", synthetic_noise.box(scene(), 3, 0.15, np.random.default_rng(0)))
    done = cli("finetune", "--blind-spot", source)
    assert (done.status, "correlated" in done.err, "--mf2f" in done.err) == (1, True, True)


def test_a_model_without_a_blind_spot_is_refused(cli, tmp_path):
    source = write_lossless(tmp_path / "in.mkv", synthetic_noise.gaussian(scene(), 0.1, np.random.default_rng(0)))
    done = cli("finetune", "--blind-spot", source, "--model", "swift")
    assert (done.status, "stbn" in done.err) == (2, True)


@pytest.mark.usefixtures("few_crops")
def test_trained_weights_do_not_come_out_worse(cli, run, tmp_path):
    clip = scene(frames=6)
    clean = pictures(write_lossless(tmp_path / "clean.mkv", clip))
    source = write_lossless(tmp_path / "in.mkv", synthetic_noise.gaussian(clip, 0.1, np.random.default_rng(0)))
    tuned, scores = cli("finetune", "--blind-spot", source, "--steps", 30, "--json").json["output"], []
    for weights in ("compact", tuned):
        run(source, tmp_path / "out.mkv", "--model", "stbn", "--weights", weights, "--codec", "ffv1", "-y")
        scores.append(mean_psnr(pictures(tmp_path / "out.mkv"), clean))
    assert scores[1] >= scores[0]
