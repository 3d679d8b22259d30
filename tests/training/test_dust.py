import cv2
import numpy as np
import torch

from vdenoise.data.footage import Footage
from vdenoise.training.dust import make_examples, train_detector


def test_a_short_run_learns_to_tell_dust_from_the_scene(tmp_path):
    for seed in range(4):
        colours = np.random.default_rng(seed).integers(30, 225, (12, 16, 3), np.uint8)
        cv2.imwrite(str(tmp_path / f"{seed}.png"), cv2.resize(colours, (260, 200), interpolation=cv2.INTER_NEAREST))
    footage = Footage(tmp_path, "mix")
    examples, held_out = make_examples(footage, 24), make_examples(footage, 12, held_out=True)
    detector = train_detector(examples, held_out, steps=160)
    with torch.no_grad():
        odds = detector(held_out.views.float(), held_out.numbers)
    assert (odds[held_out.is_dust][:, None] > odds[~held_out.is_dust]).float().mean() > 0.75
