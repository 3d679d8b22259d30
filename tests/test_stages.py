import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vdenoise.stages import Background, Delay, Each, Groups, Spread, Window


def threads(count):
    return [ThreadPoolExecutor(1) for _ in range(count)]


def test_a_failure_in_a_background_stage_surfaces():
    with pytest.raises(ZeroDivisionError):
        list(Background(Each(lambda n: 1 / n), threads(1), 2).run([1, 0]))


@pytest.mark.parametrize("depth", [1, 5])
def test_the_caller_runs_ahead_of_a_background_stage_by_its_depth(depth):
    may_go_on = threading.Event()
    with closing(Background(Each(lambda n: may_go_on.wait(30) and n), threads(1), depth)) as stage:
        assert [list(stage.push(n)) for n in range(depth)] == [[]] * depth
        may_go_on.set()
        assert list(stage.push(depth)) == [0] and list(stage.flush()) == list(range(1, depth + 1))


@given(st.lists(st.integers(0, 2), max_size=40), st.integers(0, 3))
def test_a_window_holds_the_items_of_one_scene_within_its_reach(steps, reach):
    items = [(number, steps[: number + 1].count(0)) for number in range(len(steps))]
    seen = Window(reach, lambda window, at: (window[at], list(window)), lambda item: item[1]).run(items)
    assert list(seen) == [(own, [o for o in items if o[1] == own[1] and abs(o[0] - own[0]) <= reach]) for own in items]


@given(st.lists(st.booleans(), max_size=80))
def test_a_chain_keeps_the_order_and_holds_no_more_than_its_latency(belongs):
    groups = Background(Groups(lambda _, number: belongs[number], 4).then(Delay(2)), threads(1), 2)
    results = []
    chain = Delay(1).then(groups).then(Background(Each(list), threads(3), 3)).then(Spread(iter, 4)).then(Delay(3))
    with closing(chain):
        for number in range(len(belongs)):
            results += chain.push(number)
            assert number + 1 - len(results) <= chain.latency == 1 + (4 + 2 * 4 + 2) + 3 * 4 + 3
        assert [*results, *chain.flush()] == list(range(len(belongs)))
