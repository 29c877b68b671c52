"""The paper's claims, each with what we measure for it and where that has to lie."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np
import pandas as pd

from analysis.published.agreement import THRESHOLD
from analysis.published.evidence import Evidence, evidence_by_problem, growth, log_ratio, mean, slope
from analysis.published.setup import GRIDS
from analysis.results import Results
from analysis.statistics.intervals import Estimate, margins

HOLDS, FAILS, OPEN = "holds", "does not hold", "cannot tell"
PERCENT, POINTS, RATIO, POWER = "%", "points", "ratio", "power"
"""Shares and their differences are given times 100. A ratio is averaged as its logarithm."""
TOGETHER = {"all four": {}, "all four, second readings": {"ks": "ks-wide", "fluid": "fluid-strong"}}
"""The means over the paper's problems, each with the labels that stand in for a problem's name."""
COLUMNS = [
    *["claim", "problem", "paper", "ours", "low", "high", "verdict"],
    *["measure", "unit", "holds_from", "holds_to", "seeds", "gaps"],
]


@dataclass(frozen=True)
class Claim:
    text: str
    paper: str
    measure: str
    unit: str
    region: tuple[float, float]
    by_seed: Callable[[Evidence], pd.Series]
    on: tuple[str, ...] = ()
    """The problems on which it is judged one by one."""
    together: bool = False
    methods: tuple[str, ...] = ("jpo", "bfgs")
    """Those whose cells it rests on."""
    timed: bool = False
    """Seconds can be compared only on one kind of machine."""


def _near(percent: float) -> tuple[float, float]:
    return percent - 100 * THRESHOLD, percent + 100 * THRESHOLD


def _average(text: str, percent: float, measure: str, source: str = "", **how: str) -> Claim:
    def by_seed(cells: Evidence) -> pd.Series:
        return mean(cells.outcome("jpo", **how))

    return Claim(text, f"{percent}%{source}", measure, PERCENT, _near(percent), by_seed, together=True)


def _gradient_descent(text: str, baseline: str) -> Claim:
    def by_seed(cells: Evidence) -> pd.Series:
        # The claim is about which minimum is found, so two runs that end in the same one are a tie.
        return mean(cells.outcome("gd", baseline=baseline, ties="tolerance"))

    measure = "score with tolerance ties"
    return Claim(
        text, "more often than not", measure, PERCENT, (50, inf), by_seed, ("wave-packet",), methods=("gd", baseline)
    )


def _mean_loss(text: str, stage: str) -> Claim:
    def by_seed(cells: Evidence) -> pd.Series:
        return mean(log_ratio(cells.mean_loss("jpo", stage), cells.mean_loss("bfgs", "final")))

    return Claim(text, "higher", "JPO's mean loss over BFGS's", RATIO, (1, inf), by_seed, ("fluid",))


def _supervised(n: int, percent: int) -> Claim:
    def by_seed(cells: Evidence) -> pd.Series:
        return mean(cells.outcome("supervised", "better"), n, n)

    text = f"Refined supervised training beats BFGS at N={n}"
    return Claim(
        text,
        f"{percent}%",
        "share better",
        PERCENT,
        _near(percent),
        by_seed,
        ("fluid",),
        methods=("supervised", "bfgs"),
    )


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
        tuple(GRIDS),
        together=True,
    ),
    Claim(
        "JPO's training time grows less than linearly with N",
        "less than linear",
        "the power of N that the seconds follow",
        POWER,
        (-inf, 1),
        lambda cells: growth(cells.cost("jpo", "fit_seconds")),
        tuple(GRIDS),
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
        lambda cells: mean(cells.solved("jpo") - cells.solved("bfgs"), most=32),
        ("billiards",),
    ),
    Claim(
        "JPO solves nearly all examples from N=64",
        "nearly all",
        "share solved",
        PERCENT,
        (_near(100)[0], inf),
        lambda cells: mean(cells.solved("jpo"), least=64),
        ("billiards",),
        methods=("jpo",),
    ),
    Claim(
        "Refining JPO's answers is less work than BFGS from the start",
        "4 to 17 iterations, not 12 to 22",
        "the refinement's calls over BFGS's",
        RATIO,
        (-inf, 1),
        lambda cells: mean(log_ratio(cells.cost("jpo", "refine_calls"), cells.cost("bfgs", "forward_calls"))),
        ("ks",),
    ),
    Claim(
        "Refined JPO beats BFGS at N=256",
        "65%",
        "score",
        PERCENT,
        _near(65),
        lambda cells: mean(cells.outcome("jpo"), 256, 256),
        ("ks",),
    ),
    _mean_loss("Unrefined JPO has a higher mean loss than BFGS", "fit"),
    _mean_loss("Refined JPO has a higher mean loss than BFGS", "final"),
    Claim(
        "JPO is faster than BFGS on one example at a time, at N=256",
        "18 times, with JPO on a GPU",
        "that BFGS's seconds over JPO's",
        RATIO,
        (18 / 2, inf),
        lambda cells: mean(log_ratio(cells.cost("bfgs-sequential", "seconds"), cells.cost("jpo", "seconds")), 256, 256),
        ("ks",),
        methods=("jpo", "bfgs-sequential"),
        timed=True,
    ),
    _supervised(16, 64),
    _supervised(64, 73),
    _supervised(128, 72),
)


def judge_claims(results: Results) -> pd.DataFrame:
    """One row for each claim and problem that the results cover."""
    evidence = evidence_by_problem(results, set(GRIDS))
    rows = [
        {"problem": label, **_judged(claim, findings)}
        for claim in CLAIMS
        for label, findings in _findings(claim, evidence)
    ]
    return pd.DataFrame(rows, columns=COLUMNS)


def verdict(low: float, high: float, region: tuple[float, float]) -> str:
    """An unknown interval tells nothing."""
    if region[0] < low and high < region[1]:
        return HOLDS
    return FAILS if high < region[0] or low > region[1] else OPEN


class _Finding(NamedTuple):
    estimate: Estimate
    gaps: int


def _findings(claim: Claim, evidence: dict[tuple[str, str], Evidence]) -> Iterator[tuple[str, list[_Finding]]]:
    found = {}
    for (name, label), cells in evidence.items():
        applies = (claim.together or name in claim.on) and not (claim.timed and cells.machines(claim.methods) > 1)
        if applies and len(values := claim.by_seed(cells).to_numpy()):
            with np.errstate(invalid="ignore"):
                spread = np.array([[values.var() / len(values)]])
            examples = len(values) * int(cells.cells["n"].max())
            estimate = Estimate(np.array([values.mean()]), spread, len(values), examples)
            found[name, label] = _Finding(estimate, int(cells.gaps.isin(claim.methods).sum()))
    yield from ((label, [finding]) for (name, label), finding in found.items() if name in claim.on)
    for title, labels in TOGETHER.items() if claim.together else ():
        keys = [(name, labels.get(name, name)) for name in GRIDS]
        if all(key in found for key in keys):
            yield title, [found[key] for key in keys]


def _judged(claim: Claim, findings: list[_Finding]) -> dict[str, object]:
    estimates, gaps = [finding.estimate for finding in findings], sum(finding.gaps for finding in findings)
    with np.errstate(all="ignore"):
        middle, (margin,) = np.mean([estimate.mean[0] for estimate in estimates]), margins(estimates)
        values = np.array([middle, middle - margin, middle + margin])
        shown = {PERCENT: 100 * values.clip(0, 1), POINTS: 100 * values, RATIO: np.exp(values), POWER: values}
    ours, low, high = shown[claim.unit].tolist()
    return {
        "claim": claim.text,
        "paper": claim.paper,
        "ours": ours,
        "low": low,
        "high": high,
        # The cells that fail are seldom a fair sample.
        "verdict": OPEN if gaps else verdict(low, high, claim.region),
        "seeds": min(estimate.seeds for estimate in estimates),
        "gaps": gaps,
        "measure": claim.measure,
        "unit": claim.unit,
        "holds_from": claim.region[0],
        "holds_to": claim.region[1],
    }
