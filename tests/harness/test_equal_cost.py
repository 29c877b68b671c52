"""The refinement `restarts` in a sweep, hard bounds, and the warnings of numerical faults."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch

import analysis
import jpobench
import methods
from analysis.statistics.caveats import diagnostics
from analysis.statistics.ranking import leaderboard
from analysis.tables.headline import headline_table
from harness.cell.measure import measure
from harness.planning.plan import make_plan
from harness.planning.sweep import Sweep
from problems import Draw, Parameter, Problem


@dataclass(frozen=True)
class Tone(Problem):
    """A frequency with about twenty false minima, and an amplitude."""

    name = "tone"
    parameters = (Parameter("frequency", 5, 60), Parameter("amplitude", 1, 2))
    noise: float = 0.1

    def forward(self, x, context):
        return x[:, 1:] * torch.sin(x[:, :1] * torch.linspace(0, 2, 50, dtype=x.dtype))

    def draw(self, rng):
        return Draw(self.draw_parameters(rng), hidden={"noise": rng.normal(0, self.noise, 50)})

    def observe(self, x, context, hidden):
        return self.forward(x, context) + hidden["noise"]


def solved(cell):
    return np.mean(cell.examples["loss"] <= np.array(cell.examples["reference_loss"]) * (1 + 1e-6) + 1e-9)


@pytest.mark.parametrize("refine", [False, True])
def test_restarts_spend_the_budget_and_leave_the_fit_alone(refine):
    method = methods.get("random-search", samples=2, refine=refine)
    plain, restarted = (measure(Tone(), method, n=8, seed=100, budget=500, refinement=r) for r in ("bfgs", "restarts"))
    assert list(plain.examples["fit_loss"]) == list(restarted.examples["fit_loss"])
    assert (restarted.cell["forward_calls"], restarted.cell["refined"], restarted.cell["exhausted"]) == (
        4000,
        True,
        False,
    )
    assert solved(plain) < 0.5 and solved(restarted) == 1


def test_restarts_pass_over_exact_fits():
    cell = measure(Tone(noise=0), methods.get("bfgs"), n=4, seed=100, budget=100_000, refinement="restarts")
    assert solved(cell) == 1 and cell.cell["forward_calls"] < 20_000


def test_multistart_gauss_newton_uses_its_budget_within_the_ranges():
    cell = measure(Tone(), methods.get("multistart-gauss-newton"), n=8, seed=100, budget=500)
    x = np.array(cell.examples["x"])
    assert cell.cell["forward_calls"] == 4000 and solved(cell) >= 7 / 8 and ((x >= [5, 1]) & (x <= [60, 2])).all()


def test_the_refinement_is_set_at_any_level_and_is_part_of_a_cells_identity(toy, cli, table):
    sweep = {"plugins": "toys.py", "sizes": 2, "budget": 50, "refinement": "Restarts"}
    sweep["methods"] = {"bfgs": None, "guess": None, "plain": {"name": "guess", "refinement": "bfgs"}}
    sweep["problems"] = {"line": None, "steep": {"name": "line", "methods": {"guess": {"refinement": "bfgs"}}}}
    Path("sweep.yaml").write_text(json.dumps(sweep))
    assert cli("run sweep.yaml --serial --out out").status == 0
    cells = table("out", "cells")
    assert list(cells["refinement"]) == ["restarts", "restarts", "bfgs", "restarts", "bfgs", "bfgs"]
    assert list(cells["refined"]) == list(cells["refinement"] == "restarts")
    versions = [json.loads(identity)["method"]["versions"] for identity in cells["identity"]]
    assert ["restarts" in each for each in versions] == list(cells["refined"])
    assert "6 cells: 6 done" in cli("status out").out and cli("verify out").status == 0
    Path("again.yaml").write_text(analysis.load("out").runs[0].sweep)
    assert "nothing to do" in cli("run again.yaml --out out --dry-run").out
    changed = cli("run sweep.yaml --refinement bfgs --out out --dry-run").out
    assert "(refinement restarts -> bfgs)" in changed and "3 done, 3 to compute" in changed

    board = leaderboard(analysis.load("out"))
    assert set(board.loc[board["line_to_beat"], "method"]) == {"bfgs"}
    headline = headline_table(board, {"line": 2, "steep": 2}, "reference", [])
    assert [column.title for column in headline.columns][4:] == [
        *("Before refinement", "line", "steep", "Calls", "Seconds", "")
    ]
    assert [row[1] for row in headline.rows if row[-1] == "line to beat"] == ["bfgs"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--refinement restarts", 'add "budget:", or give --budget'), ("--refinement more", "'bfgs' or 'restarts'")],
)
def test_a_bad_refinement_is_refused(toy, flags, message):
    outcome = toy(flags)
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err


@pytest.mark.parametrize("name", ["bfgs", "levenberg-marquardt", "gd", "auto"])
def test_hard_bounds_hold_for_every_method(name):
    class Beyond(Tone):
        confine = True

        def forward(self, x, context):
            assert ((x >= torch.tensor([5, 1])) & (x <= torch.tensor([60, 2]))).all()
            return x.repeat(1, 25)

        def observe(self, x, context, hidden):
            return torch.tensor([[70.0, 1.5]], dtype=x.dtype).repeat(len(x), 25)

    examples = measure(Beyond(), methods.get(name), n=2, seed=100).examples
    np.testing.assert_allclose(examples["x"], [[60, 1.5]] * 2, rtol=1e-5)
    np.testing.assert_allclose(examples["reference_loss"], 25 * 10**2 / 2)


@pytest.mark.parametrize(
    ("output", "column", "words"),
    [
        (lambda x: torch.where(x > 0, x, (-x).sqrt()), "nonfinite_gradients", "gradients were NaN or infinite"),
        (lambda x: x + (x - 32.5).abs().log(), "diverged_calls", "simulations diverged"),
    ],
)
def test_common_numerical_faults_are_counted_and_reported(output, column, words, here, capsys):
    class Faulty(Problem):
        name = "faulty"
        parameters = Tone.parameters

        def forward(self, x, context):
            return output(x)

    results = jpobench.run(problems=[Faulty, "ivim"], methods="bfgs", sizes=3, seeds=2, serial=True).load()
    cells = results.cells.set_index("problem")
    assert list(cells[column]["faulty"]) == list(cells["forward_calls"]["faulty"]) and not cells[column]["ivim"].any()
    assert capsys.readouterr().err.count(words) == 1
    (note,) = (note for note in diagnostics(results, "bfgs") if words in note)
    assert note.startswith("On faulty, with bfgs, up to 100% of the")


@pytest.mark.parametrize(("preset", "problems"), [("realistic", 5), ("measured", 2)])
def test_the_presets_give_every_method_the_same_bounds_budget_and_refinement(preset, problems, beside_xrr_file):
    pairings = make_plan(preset, Sweep(sizes=[4])).pairings
    assert len(pairings) == 11 * problems
    assert {(p.problem.confine, p.asked.budget, p.asked.refinement) for p in pairings} == {(True, 2000, "restarts")}
