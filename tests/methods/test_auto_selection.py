import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from methods.auto.selection import MIN_WEIGHT, Strategy, StrategySelector


@given(st.integers(0, 2), st.integers(10, 200))
def test_calls_go_to_the_strategy_that_succeeds_and_none_is_starved(best, cost):
    selector, costs, calls = StrategySelector(np.inf), np.array([10, cost, 30]), np.zeros(3)
    selector.add(*(Strategy(lambda index: index) for _ in range(3)))
    for _ in range(100):
        chosen = selector.choose(60, typical_cost=30)
        selector.record(chosen, costs[chosen], np.where(chosen == best, 0.5, 0))
        calls += np.bincount(chosen, costs[chosen], 3)
    assert calls[best] > 0.9 * calls.sum() and calls.min() > MIN_WEIGHT / 2 * calls.sum()


def test_equally_good_strategies_get_equal_calls_whatever_a_restart_costs():
    selector, costs, calls = StrategySelector(np.inf), np.array([10, 80]), np.zeros(2)
    selector.add(*(Strategy(lambda index: index) for _ in range(2)))
    for _ in range(300):
        chosen = selector.choose(60, typical_cost=30)
        selector.record(chosen, costs[chosen], -np.expm1(-0.01 * costs[chosen]))
        calls += np.bincount(chosen, costs[chosen], 2)
    assert calls[0] == pytest.approx(calls[1], rel=0.15)
