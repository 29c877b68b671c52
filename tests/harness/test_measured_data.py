"""A user's own measurements as a problem."""

import gzip
import hashlib
import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import analysis
import jpobench
from analysis.statistics.caveats import diagnostics
from tools.ship import ship

PLUGIN = """
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

import problems
from jpobench import Method, Parameter


@dataclass(frozen=True)
class Decays(problems.MeasuredProblem):
    name = "decays"
    parameters = (Parameter("rate", 0.1, 2),)
    data_source = "Ask the lab."
    file: str = "curves.npz"

    def read(self, file):
        data = np.load(file)
        return problems.Examples({"t": data["t"]}, data["y"], data.get("fit"))

    def forward(self, x, context):
        return torch.exp(-x * context["t"])


class Deleting(Method):
    name = "deleting"

    def solve(self, task):
        Path("curves.npz").unlink(missing_ok=True)
        return task.training_pairs(task.n).x


class Peeking(Method):
    name = "peeking"

    def solve(self, task):
        return Decays().sample(task.n, 12345).truth
"""
RUN = "run --plugin decays.py --problems decays --methods gd --sizes 4,6 --seeds 2 --serial --out out"


def save(file="curves.npz", points=5, **changes):
    rng = np.random.default_rng(100)
    t, rates = np.sort(rng.uniform(0, 3, (6, points))), rng.uniform(0.3, 1.5, (6, 1))
    arrays = {"t": t, "y": np.exp(-rates * t) + rng.normal(0, 0.01, t.shape), "fit": rates, **changes}
    np.savez(file, **{name: value for name, value in arrays.items() if value is not None})


@pytest.fixture(autouse=True)
def files(here, monkeypatch):
    Path("decays.py").write_text(PLUGIN)
    save()
    monkeypatch.setattr("analysis.terminal.print_summary", lambda *_: False)


def test_methods_are_ranked_on_them_and_the_report_says_what_a_seed_means(cli):
    assert cli(RUN).status == 0
    results = analysis.load("out")
    assert analysis.leaderboard(results)["solved"].tolist() == [1, 1]
    rates = {key: [x[0] for x in rows] for key, rows in results.examples.groupby(["n", "seed"])["truth"]}
    assert rates[4, 0] == rates[6, 0][:4] and rates[6, 0] != rates[6, 1]
    assert sorted(rates[6, 0]) == sorted(rates[6, 1]) == sorted(np.load("curves.npz")["fit"].ravel())
    assert any("are 6 measurements. A seed chooses which N" in note for note in diagnostics(results, "gd"))


def test_the_content_identifies_the_problem_and_the_path_does_not(cli):
    cli(RUN)
    digest = hashlib.sha256(Path("curves.npz").read_bytes()).hexdigest()
    assert json.loads(analysis.load("out").cells["problem_options"][0]) == {"file": f"sha256:{digest}"}
    Path("curves.npz").rename("moved.npz")
    refused = cli("verify out")
    assert refused.status == 2 and f"SHA-256 {digest}. Ask the lab. Give its path with --data" in refused.err
    assert cli("verify out --data moved.npz").status == 0
    assert "4 done, nothing to do" in cli(f"{RUN} --set decays.file=moved.npz").err

    save(fit=None)
    assert "0 done, 0 failed, 4 stale" in cli("status out").out
    assert "curves.npz has another content" in cli("verify out").err
    assert "problem option file" in cli(RUN).err
    assert analysis.load("out").examples["reference_loss"].isna().all()


@pytest.mark.parametrize(
    ("changes", "flags", "message"),
    [
        ({}, "--sizes 7", "curves.npz has 6 measurements, so N cannot be 7"),
        ({}, "--set decays.file=absent.npz", "cannot read absent.npz: No such file or directory. Ask the lab."),
        ({}, "--set decays.file=decays.py", "cannot use decays.py: ValueError"),
        ({"t": np.ones(5)}, "", 'the context "t" has shape (5,), but needs a row for each of 6 targets'),
        ({"y": np.r_[np.ones((5, 5)), [[np.nan] * 5]]}, "", "the target holds NaN or infinity, first in row 5"),
        ({"fit": np.ones((6, 2))}, "", "needs a column for each parameter"),
    ],
)
def test_bad_data_are_refused_before_anything_is_written(cli, changes, flags, message):
    save(**changes)
    outcome = cli(f"{RUN} {flags}")
    assert (outcome.status, message in outcome.err, Path("out").exists()) == (2, True, False), outcome.err


def test_a_method_may_not_draw_them_with_any_seed(cli):
    assert "which gives the examples that it is tested on" in cli(RUN.replace("gd", "peeking")).err


def test_a_class_given_by_value_notices_new_data():
    arguments = {"methods": "gd", "sizes": 6, "seeds": 1, "serial": True, "quiet": True}
    problem, losses = runpy.run_path("decays.py")["Decays"](), []
    for points in (5, 6):
        save(points=points)
        summary = jpobench.run(problems=problem, **arguments)
        assert (summary.computed, summary.failed) == (1, 0)
        losses.append(summary.load().examples["loss"].sum())
    assert losses[0] != losses[1]


@pytest.mark.slow
@pytest.mark.parametrize("points", [5, 5000], ids=["in the message", "in the object store"])
def test_workers_need_no_file(spawn, cli, same_losses, points):
    line = "run --plugin decays.py --problems decays --methods deleting --sizes 4,6 --seeds 2 --jobs 1"
    save(points=points)
    process = spawn(f"{line} --out ray")
    assert process.wait() == 0 and not Path("curves.npz").exists(), process.text
    save(points=points)
    assert cli(f"{line} --serial --out serial").status == 0
    same_losses("ray", "serial")


def test_shipping_leaves_out_the_measured_curve_its_fit_and_the_path(cli, xrr_file):
    Path("xrr_dataset.h5").symlink_to(xrr_file)
    assert cli("run --problems xrr-films --methods gauss-newton --sizes 1 --seeds 1 --serial --out out").status == 0
    ship(Path("out"), Path("shipped"))
    assert set(analysis.load("out").portraits["panel"]) - set(analysis.load("shipped").portraits["panel"]) == {"target"}
    assert ["truth" in set(analysis.load(each).portraits["name"]) for each in ("out", "shipped")] == [True, False]
    assert str(Path.cwd()).encode() not in gzip.decompress(next(Path("shipped/runs").iterdir()).read_bytes())
    assert analysis.load("out").examples["truth"].notna().all()
    assert analysis.load("shipped").examples["truth"].isna().all()
    assert cli("verify shipped").status == 0
