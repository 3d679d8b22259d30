import threading

import numpy as np
import pytest
import torch

from tests.support.clips import noisy_video
from tests.support.models import engine
from vdenoise.engine.device import Device


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("name", ["cascade", "ivdnet"])
def test_two_calls_run_at_once_and_give_the_results_of_one_at_a_time(name, two_threads):
    runner = engine(name, None, device=Device.choose("cpu"))
    runner.model.int8 = runner.model.has_int8_form
    frames = list(runner.analyse(noisy_video(frames=8).noisy, lambda picture: picture))

    def results(overlap):
        return [result.wait() for _, result, _ in runner.infer((frame for frame in frames), overlap=overlap)]

    in_turn, both_began = results(overlap=False), threading.Barrier(2, timeout=60)

    def meet(*_):
        both_began.wait()

    runner.model.register_forward_pre_hook(meet)
    in_pairs = results(overlap=True)
    assert len(in_pairs) == 8 and np.abs(np.subtract(in_pairs, in_turn)).mean() < 0.1 / 255
    assert torch.get_num_threads() == 2


def test_a_failure_in_one_of_a_pair_surfaces(two_threads):
    runner = engine("ivdnet", None)
    runner.model.register_forward_pre_hook(lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        list(runner.denoise_pictures(noisy_video().noisy))
