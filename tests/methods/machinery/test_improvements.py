import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from analysis.statistics.comparison import reaches
from methods.machinery import improvements

LOSSES = st.sampled_from([0, 1, -3]).flatmap(lambda base: st.floats(-14, 2).map(lambda power: base + 10**power))


@given(st.lists(st.lists(LOSSES, unique=True, max_size=30), min_size=1, max_size=3), LOSSES, st.sampled_from([5, 999]))
def test_compression_keeps_when_an_example_was_solved_and_where_it_ended(paths, reference, most):
    log = improvements.Improvements(np.full(len(paths), reference), 1e-9, 1e-6)
    before, improvements._MAX_ENTRIES = improvements._MAX_ENTRIES, most
    paths = [np.sort(path)[::-1] for path in paths]
    for example, path in enumerate(paths):
        for call, loss in enumerate(path):
            log.note(np.array([example]), np.array([call]), np.array([loss]))
    improvements._MAX_ENTRIES = before
    for path, at, to in zip(paths, *log.by_example(), strict=True):
        assert list(to[-1:]) == list(path[-1:]) and (to >= path[at]).all()
        assert list(at[reaches(to, reference, 1e-9, 1e-6)][:1]) == list(
            np.flatnonzero(reaches(path, reference, 1e-9, 1e-6))[:1]
        )
