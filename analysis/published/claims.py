"""The paper's claims, each with what we measure for it, and the verdict on each."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import inf

import numpy as np
import pandas as pd

from analysis.published.agreement import THRESHOLD
from analysis.published.measures import ProblemResults, mean, results_by_problem, scaling_exponent, slope
from analysis.published.setup import PAPER_SWEEPS
from analysis.results import Results
from analysis.statistics.intervals import Estimate, margins

HOLDS, FAILS, UNDECIDED = "holds", "does not hold", "cannot tell"
PERCENT, POINTS, RATIO, POWER = "%", "points", "ratio", "power"
"""These are the units. Shares and their differences are given times 100, and a ratio is averaged as its logarithm."""
_AVERAGES = {"all four": {}, "all four, second readings": {"ks": "ks-wide", "fluid": "fluid-strong"}}
"""Each mean over the paper's four problems has a title, and the labels that it uses in place of a problem's name."""
_COLUMNS = [
    *["claim", "problem", "paper", "ours", "low", "high", "verdict"],
    *["measure", "unit", "holds_from", "holds_to", "seeds", "gaps"],
]


@dataclass(frozen=True)
class Claim:
    """A claim holds if the 95% interval of the mean of `by_seed` lies within `region`."""

    text: str
    paper: str  # what the paper reports
    measure: str  # what `by_seed` computes, in words
    unit: str
    region: tuple[float, float]
    by_seed: Callable[[ProblemResults], pd.Series]
    problems: tuple[str, ...] = ()  # it is judged on each of these
    averaged: bool = False  # whether it is judged on the mean over the paper's problems
    methods: tuple[str, ...] = ("jpo", "bfgs")  # a gap in the cells of these leaves it undecided
    timed: bool = False  # whether it compares seconds, which needs one kind of machine


def _near(percent: float) -> tuple[float, float]:
    return percent - 100 * THRESHOLD, percent + 100 * THRESHOLD


def _average(text: str, percent: float, measure: str, source: str = "", **options: str) -> Claim:
    def by_seed(cells: ProblemResults) -> pd.Series:
        return mean(cells.outcome("jpo", **options))

    return Claim(text, f"{percent}%{source}", measure, PERCENT, _near(percent), by_seed, averaged=True)


def _gradient_descent(text: str, baseline: str) -> Claim:
    def by_seed(cells: ProblemResults) -> pd.Series:
        # The claim is about which minimum is found, so two runs that end in the same one are a tie.
        return mean(cells.outcome("gd", baseline=baseline, ties="tolerance"))

    measure = "score with tolerance ties"
    return Claim(
        text, "more often than not", measure, PERCENT, (50, inf), by_seed, ("wave-packet",), methods=("gd", baseline)
    )


def _mean_loss(text: str, column: str) -> Claim:
    def by_seed(cells: ProblemResults) -> pd.Series:
        return mean(cells.log_ratio(("jpo", column), ("bfgs", "loss")))

    return Claim(text, "higher", "JPO's mean loss over BFGS's", RATIO, (1, inf), by_seed, ("fluid",))


def _beats_bfgs_at(n: int, percent: int, problem: str, method: str, subject: str, outcome: str) -> Claim:
    def by_seed(cells: ProblemResults) -> pd.Series:
        return mean(cells.outcome(method, outcome), n, n)

    text, measure = f"Refined {subject} beats BFGS at N={n}", {"better": "share better", "score": "score"}[outcome]
    return Claim(text, f"{percent}%", measure, PERCENT, _near(percent), by_seed, (problem,), methods=(method, "bfgs"))


CLAIMS = (
    _average("Refined JPO beats BFGS on average", 69, "score"),
    _average(
        "Refined JPO beats BFGS by more than rounding",
        69,
        "share better, with tolerance ties",
        column="better",
        ties="tolerance",
    ),
    _average("Unrefined JPO beats BFGS on average", 59, "score", ", our mean of its table", stage="fit"),
    Claim(
        "JPO's lead over BFGS grows with N",
        "grows",
        "change of the score for each doubling of N",
        POINTS,
        (0, inf),
        lambda cells: slope(cells.outcome("jpo")),
        tuple(PAPER_SWEEPS),
        averaged=True,
    ),
    Claim(
        "JPO's training time grows less than linearly with N",
        "less than linear",
        "the power of N that the seconds follow",
        POWER,
        (-inf, 1),
        lambda cells: scaling_exponent(cells.column("jpo", "fit_seconds")),
        tuple(PAPER_SWEEPS),
        methods=("jpo",),
        timed=True,
    ),
    _gradient_descent("Gradient descent beats BFGS", "bfgs"),
    _gradient_descent("Gradient descent beats BFGS through the tanh", "bfgs-tanh"),
    Claim(
        "JPO gains little over BFGS up to N=32",
        "little",
        "JPO's share solved less BFGS's",
        POINTS,
        _near(0),
        lambda cells: mean(cells.column("jpo", "solved") - cells.column("bfgs", "solved"), max_n=32),
        ("billiards",),
    ),
    Claim(
        "JPO solves nearly all examples from N=64",
        "nearly all",
        "share solved",
        PERCENT,
        (_near(100)[0], inf),
        lambda cells: mean(cells.column("jpo", "solved"), min_n=64),
        ("billiards",),
        methods=("jpo",),
    ),
    Claim(
        "Refining JPO's answers is less work than BFGS from the start",
        "4 to 17 iterations, not 12 to 22",
        "the refinement's calls over BFGS's",
        RATIO,
        (-inf, 1),
        lambda cells: mean(cells.log_ratio(("jpo", "refine_calls"), ("bfgs", "forward_calls"))),
        ("ks",),
    ),
    _beats_bfgs_at(256, 65, "ks", "jpo", "JPO", "score"),
    _mean_loss("Unrefined JPO has a higher mean loss than BFGS", "fit_loss"),
    _mean_loss("Refined JPO has a higher mean loss than BFGS", "loss"),
    Claim(
        "JPO is faster than BFGS on one example at a time, at N=256",
        "18 times, with JPO on a GPU",
        "that BFGS's seconds over JPO's",
        RATIO,
        (18 / 2, inf),
        lambda cells: mean(cells.log_ratio(("bfgs-sequential", "seconds"), ("jpo", "seconds")), 256, 256),
        ("ks",),
        methods=("jpo", "bfgs-sequential"),
        timed=True,
    ),
    _beats_bfgs_at(16, 64, "fluid", "supervised", "supervised training", "better"),
    _beats_bfgs_at(64, 73, "fluid", "supervised", "supervised training", "better"),
    _beats_bfgs_at(128, 72, "fluid", "supervised", "supervised training", "better"),
)


def judge_claims(results: Results) -> pd.DataFrame:
    """Return a row with the verdict for each claim and problem that the results cover."""
    problems = results_by_problem(results)
    return pd.DataFrame([row for claim in CLAIMS for row in _judge(claim, problems)], columns=_COLUMNS)


def verdict(low: float, high: float, region: tuple[float, float]) -> str:
    """Say whether an interval lies inside the region, outside it, or neither. One with NaN ends is undecided."""
    if region[0] < low and high < region[1]:
        return HOLDS
    return FAILS if high < region[0] or low > region[1] else UNDECIDED


def _judge(claim: Claim, problems: dict[tuple[str, str], ProblemResults]) -> Iterator[dict[str, object]]:
    estimates, gaps = {}, {}
    for (name, label), cells in problems.items():
        applies = (claim.averaged or name in claim.problems) and not (claim.timed and cells.machines(claim.methods) > 1)
        if applies and len(values := claim.by_seed(cells).to_numpy()):
            with np.errstate(invalid="ignore"):
                variance = np.array([[values.var() / len(values)]])
            examples = len(values) * int(cells.cells["n"].max())
            estimates[name, label] = Estimate(np.array([values.mean()]), variance, len(values), examples)
            gaps[name, label] = int(cells.gaps.isin(claim.methods).sum())
            if name in claim.problems:
                yield _row(claim, label, [estimates[name, label]], gaps[name, label])
    for title, labels in _AVERAGES.items():
        keys = [(name, labels.get(name, name)) for name in PAPER_SWEEPS]
        if claim.averaged and all(key in estimates for key in keys):
            yield _row(claim, title, [estimates[key] for key in keys], sum(gaps[key] for key in keys))


def _row(claim: Claim, problem: str, estimates: list[Estimate], gaps: int) -> dict[str, object]:
    with np.errstate(all="ignore"):
        middle, (margin,) = np.mean([estimate.mean[0] for estimate in estimates]), margins(estimates)
        values = np.array([middle, middle - margin, middle + margin])
        shown = {PERCENT: 100 * values.clip(0, 1), POINTS: 100 * values, RATIO: np.exp(values), POWER: values}
    ours, low, high = shown[claim.unit].tolist()
    return {
        "claim": claim.text,
        "problem": problem,
        "paper": claim.paper,
        "ours": ours,
        "low": low,
        "high": high,
        # The cells that fail are seldom a fair sample.
        "verdict": UNDECIDED if gaps else verdict(low, high, claim.region),
        "seeds": min(estimate.seeds for estimate in estimates),
        "gaps": gaps,
        "measure": claim.measure,
        "unit": claim.unit,
        "holds_from": claim.region[0],
        "holds_to": claim.region[1],
    }
