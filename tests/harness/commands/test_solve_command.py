"""What `jpobench solve` writes, says and draws."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from harness.cli import main
from harness.commands import fit_figure

T = np.arange(16.0)
PLUGIN = """
from dataclasses import dataclass
import torch
from problems import Parameter, Problem

@dataclass(frozen=True)
class Line(Problem):
    name = "line"
    top: float = 5.0

    @property
    def parameters(self):
        return (Parameter("=level", -5, 5), Parameter("slope", 0, self.top))

    def forward(self, x, context):
        return x[:, :1] + x[:, 1:] * torch.arange(16.0)

class Level(Line):
    name = "level"

    def forward(self, x, context):
        return x[:, :1].expand(-1, 16) * 9

class Robust(Line):
    name = "robust"

    def loss(self, output, target):
        return (1 + (output - target) ** 2).sqrt().sum(1) - 100
"""
Y = 1 + np.c_[[1, 2, 3]] * T + np.c_[[0.2, 0.01, 0.1]] * np.random.default_rng(0).normal(size=(3, 16))


@pytest.fixture
def solve(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("lines.py").write_text(PLUGIN)
    pd.DataFrame(Y, ["$a_$", "größe", "c"]).add_prefix("u").to_csv("data.csv")

    def run(line, status=0):
        with pytest.raises(SystemExit) as ended:
            main(["solve", *line.split(), "data.csv", "--plugin", "lines.py", "--out", "fit.csv"])
        assert ended.value.code == status
        return None if status else pd.read_csv("fit.csv"), "".join(capsys.readouterr())

    return run


def test_errors_and_the_figure(solve, monkeypatch):
    figures, figure_of = [], fit_figure.figure_of
    monkeypatch.setattr(fit_figure, "figure_of", lambda *given: figures.append(figure_of(*given)) or figures[0])
    fit, said = solve("line --budget 60 --plot new/fit.png")
    lines, covariance = np.polyfit(T, Y.T, 1, cov=True)
    np.testing.assert_allclose(fit[["slope", "'=level"]], lines.T, rtol=1e-6)
    np.testing.assert_allclose(fit[["slope_stderr", "'=level_stderr"]], covariance.diagonal() ** 0.5, rtol=1e-6)
    assert "Verdicts: 3 converged." in said and "Warning" not in said and fit["success"].all()

    assert Path("new/fit.png").read_bytes().startswith(b"\x89PNG")
    titles = [panel.get_title("left").split("\n")[0] for panel in figures[0].axes[:3]]
    assert titles == ["Best: größe", "Typical: c", "Worst: $a_$"]
    residuals = figures[0].axes[5].lines[1].get_ydata()
    np.testing.assert_allclose(residuals, Y[0] - np.polyval(lines[:, 0], T), atol=1e-6)


def test_the_ranges_hold_unless_lifted(solve):
    fit, said = solve("line --budget 100 --set line.top=2.5")
    assert fit["slope"][2] == 2.5 and list(fit["status"]) == ["converged", "converged", "at-bound"]
    assert "--set auto.confine=false" in said
    fit, said = solve("line --budget 100 --set line.top=2.5 --set auto.confine=false")
    assert fit["slope"][2] == pytest.approx(3, abs=0.02) and "outside the bounds" in said


def test_failed_fits_are_written_and_summed_up(solve):
    fit, said = solve("line --budget 2")
    assert list(fit["status"]) == ["out-of-calls"] * 3 and fit["slope_stderr"].isna().all()
    assert said.count("Warning: 3 of 3 fits failed") == 1 and " 2 calls each" in said


def test_an_undetermined_parameter_is_named(solve):
    fit, said = solve("level --method bfgs")
    assert (
        np.isinf(fit["slope_stderr"]).all()
        and "In 3 examples, the data do not determine one or more of: slope." in said
    )


def test_a_loss_of_its_own_gets_verdicts_but_no_errors(solve):
    fit, said = solve("robust --method bfgs")
    assert fit["success"].all() and fit["slope_stderr"].isna().all() and "not least squares" in said
    assert list(solve("robust --method gd --set gd.iterations=2")[0]["status"]) == ["stuck"] * 3


@pytest.mark.parametrize(("plot", "message"), [("fit.jpg", "must end in"), ("data.csv", "overwrite the data")])
def test_a_bad_plot_is_refused_before_the_fit(solve, plot, message):
    assert message in solve(f"line --plot {plot}", status=2)[1] and not Path("fit.csv").exists()
