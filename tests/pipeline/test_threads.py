"""The native back end's threads change no result, and leave the caller's alone."""

import threading
from concurrent.futures import ThreadPoolExecutor

import cv2
import numpy as np
import pytest
import torch

from tests.support.clips import noisy_video
from tests.support.models import INT8, engine
from vdenoise import Options, Pipeline


def difference(first, second):
    return np.abs(np.subtract(*([picture.planes[0] for picture in pictures] for pictures in (first, second))))


@pytest.mark.parametrize("name", ["cascade", "ivdnet"])
def test_two_calls_run_at_once_and_give_the_results_of_one_at_a_time(name):
    noisy, both_began = noisy_video(frames=8).noisy, threading.Barrier(2, timeout=60)
    in_turn, in_pairs = (engine(name, None, device=INT8, threads=threads) for threads in (1, 2))

    def meet(*_):
        both_began.wait()

    in_pairs.model.register_forward_pre_hook(meet)
    assert difference(in_pairs.denoise_pictures(noisy), in_turn.denoise_pictures(noisy)).mean() < 0.1 / 255


def test_a_failure_in_one_of_a_pair_surfaces():
    runner = engine("ivdnet", None, threads=2)
    runner.model.register_forward_pre_hook(lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        list(runner.denoise_pictures(noisy_video().noisy))


@pytest.mark.parametrize("preset", ["balanced", "best"])
def test_work_done_early_in_another_thread_changes_nothing(preset):
    noisy, was_early = noisy_video().noisy, []
    there_and_back = (noisy + noisy[-2:0:-1]) * 2
    late, early = (engine(None, preset, threads=threads) for threads in (1, 2))
    early.model.register_forward_pre_hook(lambda _, given: was_early.append(bool(given[0].prepared)))
    assert difference(early.denoise_pictures(there_and_back), late.denoise_pictures(there_and_back)).max() < 1e-4
    assert len(was_early) > 2 and all(was_early)


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_the_callers_thread_counts_stay_as_they_were(backend, monkeypatch):
    def counts():
        with ThreadPoolExecutor(1) as new_thread:
            return torch.get_num_threads(), new_thread.submit(torch.get_num_threads).result(), cv2.getNumThreads()

    monkeypatch.setenv("VDENOISE_BACKEND", backend)
    before, running = counts(), threading.active_count()
    with Pipeline(Options(preset="fast", threads=before[0] + 2)) as pipeline:
        for frame in np.random.default_rng(0).random((12, 16, 16)):
            pipeline.push(frame)
            assert counts() == before and torch.is_grad_enabled()
    assert (counts(), threading.active_count()) == (before, running)
