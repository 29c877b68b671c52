import math
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from analysis.theory import THEORY, theory_figure, theory_fit, theory_summary
from analysis.theory.models import network_alignment, sum_alignment, vote_alignment

SIZES = [1, 2, 4, 8, 16, 32, 64, 128]


def table(experiment, shares, reduction="sum", snr=math.inf):
    """From shares of shape (seeds, sizes)."""
    rows = [
        (experiment, reduction, snr, n, seed, share)
        for seed, row in enumerate(shares)
        for n, share in zip(SIZES, row, strict=True)
    ]
    return pd.DataFrame(rows, columns=THEORY.names)


def test_the_sum_is_a_normal_tail():
    assert sum_alignment(9, 0.2) == pytest.approx(norm.cdf(9 * 0.2, scale=math.sqrt(9 / 2)))


@pytest.mark.parametrize("n", range(1, 8))
def test_the_vote_matches_counting_every_ballot(n):
    p = sum_alignment(1, 0.3)
    wins = sum(
        p ** sum(votes) * (1 - p) ** (n - sum(votes)) * (1 + np.sign(2 * sum(votes) - n)) / 2
        for votes in product((0, 1), repeat=n)
    )
    assert vote_alignment(n, 0.3) == pytest.approx(wins)


def test_the_recursion_worked_out_on_paper():
    # exp(-1 / A) = 1/2. At N=2, C/N is capped: P = 1/2 + 1/2 * 1/2, so rho = 7/8.
    # At N=3, C/N = 0.8: P = 1/4 + 3/4 * (0.4 + 0.2 * 7/8) = 0.68125.
    expected = [1, 7 / 8, (2 * 7 / 8 + 0.68125) / 3]
    assert network_alignment([1, 2, 3], 1 / math.log(2), 2.4) == pytest.approx(expected)


@pytest.mark.parametrize(("a", "c"), [(12.9, 6.4), (2.0, 1.5), (40, 30)])
def test_the_fit_recovers_known_constants(a, c):
    fit = theory_fit(table("linear", [network_alignment(SIZES, a, c)])).iloc[0]
    assert fit[["A", "C"]].tolist() == pytest.approx([a, c], rel=1e-3)
    assert (fit.paper_A, fit.paper_C) == (12.9, 6.4) and fit.rms < 1e-6 and np.isnan(fit.A_error)


def test_the_errors_of_the_fit_are_its_spread_over_repetitions():
    rng, curve = np.random.default_rng(0), network_alignment(SIZES, 5, 5)
    noise = 0.01 * (rng.normal(size=(30, 20, len(SIZES))) + rng.normal(size=(30, 20, 1)))
    fits = pd.concat(theory_fit(table("sine", curve + part)) for part in noise)
    assert fits.A_error.mean() == pytest.approx(fits.A.std(), rel=0.35)
    assert fits.C_error.mean() == pytest.approx(fits.C.std(), rel=0.35)


@pytest.fixture(scope="module")
def theory():
    curve, spread = network_alignment(SIZES, 5, 5), np.array([[-0.01], [0.01]])
    noisy = [
        table(experiment, np.full(len(SIZES), 0.7) + spread, reduction, snr=0.5)
        for experiment, reduction in product(("noisy-sine", "shared"), ("sum", "vote"))
    ]
    return pd.concat([*noisy, table("sine", curve + spread), table("linear", curve + spread)])


def test_the_summary_joins_the_noise_and_the_network_of_the_sine(theory):
    summary = theory_summary(theory)
    assert summary.experiment.unique().tolist() == ["shared", "linear", "sine", "noisy-sine"]
    row = summary.query("experiment == 'noisy-sine' and reduction == 'vote' and n == 2").iloc[0]
    p, rho = (1 + math.erf(0.5)) / 2, network_alignment(2, 5, 5)
    expected = [2, 0.7, 0.01, p, rho * p + (1 - rho) * (1 - p)]
    assert row[["seeds", "measured", "error", "noise_only", "predicted"]].tolist() == pytest.approx(expected)
    assert theory_summary(theory[::-1]).equals(summary)


def test_the_figure_shows_the_measurements_and_the_fit(theory):
    panels = theory_figure(theory).axes
    assert [len(panel.containers) for panel in panels] == [2, 2, 1, 1]
    np.testing.assert_allclose(panels[2].containers[0].lines[0].get_xydata(), [(n, 0.7) for n in SIZES])
    assert any("A = 5.0, C = 5.0" in text.get_text() for text in panels[1].get_legend().get_texts())
