from dataclasses import replace

import cv2
import numpy as np
import torch

from tests.support.models import CPU
from vdenoise.data.footage import Footage
from vdenoise.nn.dust_detector import DustDetector
from vdenoise.training.dust import make_examples
from vdenoise.training.ranks import Ranks
from vdenoise.training.recipe import read_recipe
from vdenoise.training.setup import train
from vdenoise.training.trainer import Paths
from vdenoise.weights.checkpoint import for_inference, read_tensors


def test_a_short_run_learns_to_tell_dust_from_the_scene(tmp_path):
    for seed in range(4):
        colours = np.random.default_rng(seed).integers(30, 225, (12, 16, 3), np.uint8)
        cv2.imwrite(str(tmp_path / f"{seed}.png"), cv2.resize(colours, (260, 200), interpolation=cv2.INTER_NEAREST))
    recipe = replace(read_recipe("dust-detector"), pool=24, validation_clips=3, steps=160)
    train(recipe, tmp_path, Paths(tmp_path / "dust.safetensors"), Ranks(CPU))
    detector = for_inference(DustDetector, read_tensors(tmp_path / "dust.safetensors")[0])
    held_out = make_examples(Footage(tmp_path, "mix"), 12, held_out=True)
    with torch.no_grad():
        odds = detector(held_out.views.float(), held_out.numbers)
    assert (odds[held_out.is_dust][:, None] > odds[~held_out.is_dust]).float().mean() > 0.75
