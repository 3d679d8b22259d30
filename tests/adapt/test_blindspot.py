import numpy as np

from tests.support import mean_psnr, pictures, scene, write_lossless
from vdenoise.noise import synth


def test_training_on_the_noisy_video_alone_denoises_it(cli, run, tmp_path):
    clip = scene(size=(48, 48))
    clean = pictures(write_lossless(tmp_path / "clean.mkv", clip))
    source = write_lossless(tmp_path / "in.mkv", synth.gaussian(clip, 0.1, np.random.default_rng(0)))

    def score(*options):
        weights = cli("finetune", "--blind-spot", source, "-y", "--json", *options).json["output"]
        run(source, tmp_path / "out.mkv", "--weights", weights, "-y")
        return mean_psnr(pictures(tmp_path / "out.mkv"), clean)

    assert score("--steps", 5) > mean_psnr(pictures(source), clean) + 4
    assert score("--from-scratch", "--steps", 30) > score("--from-scratch", "--steps", 1) + 1


def test_correlated_noise_is_sent_to_mf2f(cli, tmp_path):
    source = write_lossless(tmp_path / "in.mkv", synth.box(scene(), 3, 0.15, np.random.default_rng(0)))
    done = cli("finetune", "--blind-spot", source)
    assert (done.status, "correlated" in done.err, "--mf2f" in done.err) == (1, True, True)


def test_a_model_without_a_blind_spot_is_refused(cli, tmp_path):
    source = write_lossless(tmp_path / "in.mkv", synth.gaussian(scene(), 0.1, np.random.default_rng(0)))
    done = cli("finetune", "--blind-spot", source, "--model", "swift")
    assert (done.status, "stbn" in done.err) == (2, True)
