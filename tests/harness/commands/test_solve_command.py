"""What `jpobench solve` writes, says and draws."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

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

class Impatient(Line):
    name = "impatient"
    calls = []

    def forward(self, x, context):
        self.calls.append(1)
        if len(self.calls) > 9:
            raise KeyboardInterrupt
        return super().forward(x, context)

class Robust(Line):
    name = "robust"

    def loss(self, output, target):
        return (1 + (output - target) ** 2).sqrt().sum(1) - 100

class Unused(Robust):
    name = "unused"
    parameters = (Parameter("level", -5, 5), Parameter("slope", 0, 5), Parameter("extra", 0, 10))

    def forward(self, x, context):
        return super().forward(x[:, :2], context)

class Rounded(Unused):
    name = "rounded"

    def forward(self, x, context):
        return super().forward(x, context) + x[:, 2:].round() * torch.arange(16) ** 2
"""
Y = 1 + np.c_[[1, 2, 3]] * T + np.c_[[0.2, 0.01, 0.1]] * np.random.default_rng(0).normal(size=(3, 16))


@pytest.fixture
def solve(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("lines.py").write_text(PLUGIN)
    pd.DataFrame(Y, ["$a_$", "größe", "c"]).add_prefix("u").to_csv("data.csv")

    def run(line, status=0, data="data.csv"):
        with pytest.raises(SystemExit) as ended:
            main(["solve", *line.split(), data, "--plugin", "lines.py", "--out", "fit.csv"])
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


def test_with_a_loss_of_its_own_an_unused_parameter_is_harmless_and_a_plateau_is_not(solve):
    assert solve("unused --method bfgs")[0]["success"].all()
    assert list(solve("rounded --method bfgs")[0]["status"]) == ["stuck"] * 3


@pytest.mark.parametrize(("plot", "message"), [("fit.jpg", "must end in"), ("data.csv", "overwrite the data")])
def test_a_bad_plot_is_refused_before_the_fit(solve, plot, message):
    assert message in solve(f"line --plot {plot}", status=2)[1] and not Path("fit.csv").exists()


SIGMA = np.random.default_rng(100).uniform(0.1, 1, Y.shape)


def assert_lines(fit, sigma, kept=None):
    for row, kept_here in enumerate(np.ones(Y.shape, bool) if kept is None else kept):
        weights = 1 / np.broadcast_to(sigma, Y.shape)[row, kept_here]
        line, covariance = np.polyfit(T[kept_here], Y[row, kept_here], 1, w=weights, cov="unscaled")
        np.testing.assert_allclose(fit.loc[row, ["slope", "'=level"]].astype(float), line, rtol=1e-6)
        assert fit["slope_stderr"][row] == pytest.approx(covariance[0, 0] ** 0.5)


@pytest.mark.parametrize("sigma", [SIGMA, SIGMA[:, :1], SIGMA[:1], 0.3], ids=np.shape)
def test_sigma_as_a_number_in_a_file_and_in_columns(solve, sigma):
    flags = "line --method gauss-newton --absolute-sigma --sigma"
    if np.ndim(sigma):
        np.savetxt("sigma.csv", sigma, delimiter=",")
    assert_lines(solve(f"{flags} {'sigma.csv' if np.ndim(sigma) else sigma}")[0], sigma)
    if np.shape(sigma)[:1] == (3,):
        pd.DataFrame(sigma).add_prefix("err_").join(pd.DataFrame(Y).add_prefix("u")).to_csv("both.csv")
        np.savez("both.npz", target=Y, err=sigma)
        for data in ("both.csv", "both.npz"):
            assert_lines(solve(f"{flags} err", data=data)[0], sigma)


@pytest.mark.parametrize("data", ["gaps.csv", "bare.csv", "na.csv", "gaps.parquet", "gaps.xlsx"])
def test_gaps_are_left_out_only_on_request(solve, data):
    kept = np.ones(Y.shape, bool)
    kept[0, [0, 15]] = kept[:2, 4] = kept[:, 9] = kept[2, 6:] = False
    frame = pd.DataFrame(np.where(kept, Y, np.nan)).add_prefix("u")
    frame.to_csv("gaps.csv", index=False)
    frame.to_csv("bare.csv", index=False, header=False, na_rep="nan")
    frame.to_csv("na.csv", na_rep="NA")
    frame.to_parquet("gaps.parquet")
    frame.to_excel("gaps.xlsx", index=False)
    flags = "line --method gauss-newton --absolute-sigma --plot fit.png"
    assert_lines(solve(f"{flags} --nan-policy omit", data=data)[0], 1, kept)
    assert "--nan-policy omit" in solve(flags, status=2, data=data)[1]


def test_a_robust_loss_in_parts(solve):
    y = Y + 30 * (T == 3)
    np.save("spiked.npy", y)
    fit, _ = solve("line --loss huber --f-scale 0.3 --jobs 1", data="spiked.npy")
    theirs = least_squares(lambda p: p[0] + p[1] * T - y[2], [1, 3], loss="huber", f_scale=0.3, ftol=1e-14)
    np.testing.assert_allclose(fit.loc[2, ["'=level", "slope"]].astype(float), theirs.x, rtol=1e-5)
    assert fit["confirmed"].all()


@pytest.mark.slow
def test_a_plugin_on_two_jobs(solve):
    pd.testing.assert_frame_equal(solve("line --jobs 2")[0], solve("line --jobs 1")[0], check_exact=True)


def test_soft_links_are_followed_but_not_into_other_files(solve):
    with h5py.File("data.h5", "w") as file, h5py.File("other.h5", "w") as other:
        file["raw/counts"], file["raw/monitor"], other["y"] = Y, SIGMA, Y
        file["entry/detector"], file["entry/target"] = h5py.SoftLink("/raw"), h5py.SoftLink("detector/counts")
        file["errors"], file["dangling"] = h5py.SoftLink("raw/monitor"), h5py.SoftLink("/nowhere")
        file["loop"], file["outside"] = h5py.SoftLink("/loop"), h5py.ExternalLink("other.h5", "/")
        file["far"] = h5py.SoftLink("/outside/y")
    assert_lines(solve("line --method gauss-newton --absolute-sigma --sigma errors", data="data.h5")[0], SIGMA)
    assert "link to another file" in solve("line --sigma far", status=2, data="data.h5")[1]


def test_an_interrupt_writes_the_best_points_beside_an_earlier_result(solve):
    Path("fit.csv").write_text("earlier")
    assert "fit.partial.csv" in solve("impatient", status=130)[1] and Path("fit.csv").read_text() == "earlier"
    assert np.isfinite(pd.read_csv("fit.partial.csv")["loss"]).all()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("line --loss hubert", 'did you mean "huber"'),
        ("line --loss poisson --sigma 1", "no sigma"),
        ("line --sigma 0", "must be positive"),
        ("line --sigma nowhere.csv", "no number, no file, and no column"),
        ("line --nan-policy skip", '"raise" or "omit"'),
        ("line --jobs 0", "at least 1"),
        ("robust --loss huber", "a loss of its own"),
    ],
)
def test_bad_flags(solve, flags, message):
    assert message in solve(flags, status=2)[1]
