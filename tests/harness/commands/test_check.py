from pathlib import Path

import numpy as np
import pytest
import torch

import methods
import problems
from harness.cell.measure import measure
from harness.commands.check import check_file
from harness.commands.check.method_checks import method_checks
from harness.commands.check.problem_checks import problem_checks
from harness.commands.new import write_template
from harness.errors import InputError
from harness.identity.plugins import load_plugins

EXAMPLES = Path(__file__).parents[3] / "examples"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("kind", ["method", "problem"])
@pytest.mark.parametrize("name", ["my-idea", "task", "methods"])
def test_a_new_file_passes_its_checks(kind, name):
    path = write_template(kind, name)
    assert check_file(path)
    assert [cls.name for cls in load_plugins([path]).defined] == [name]


@pytest.mark.parametrize("name", ["bfgs", "../up", "two words", "", "mine"])
def test_new_refuses_taken_and_odd_names(name):
    Path("mine.py").write_text("precious")
    with pytest.raises(InputError):
        write_template("method", name)
    assert [path.read_text() for path in Path().iterdir()] == ["precious"]


@pytest.mark.parametrize(
    ("kind", "right", "wrong", "advice"),
    [
        ("method", "task.best_x).x", "task.best_x).x.T", "must return a tensor of shape (3, 4)"),
        ("method", "task.best_x).x", "task.best_x).x / 0", "NaN or infinity"),
        ("method", ", generator=task.rng", "", "Draw from task.rng"),
        ("method", "task.best_x).x", "task.best_x).x.squeeze()", "FAIL  it works for N=1"),
        ("method", "task.loss(task.start)", "task.lose(task.start)", "mine.py, line 16: AttributeError"),
        (
            "problem",
            "* torch.cos(frequency * t)",
            "* torch.cos(frequency.detach() * t)",
            "By frequency, autograd",
        ),
        ("problem", "x[:, :1], x[:, 1:]", "x.detach()[:, :1], x.detach()[:, 1:]", "has no gradient"),
        ("problem", "-damping * t", "-(damping + damping.mean()) * t", "leave out axis 0"),
        ("problem", "rng.uniform(1, 2", "np.random.uniform(1, 2", "Two samples with one seed differ"),
        ("problem", "(frequency * t)", "(frequency * t + torch.rand(1))", "Move noise to observe()"),
        ("problem", "torch.exp(-damping * t)", "torch.log(-damping * t)", "NaN or infinity"),
        ("problem", "(frequency * t)", "(frequency * t).sum(0)[:5]", "FAIL  examples, output and loss"),
    ],
)
def test_each_fault_is_found_and_explained(capsys, kind, right, wrong, advice):
    path = write_template(kind, "mine")
    assert right in path.read_text()
    path.write_text(path.read_text().replace(right, wrong))
    assert not check_file(path)
    assert advice in capsys.readouterr().out


@pytest.mark.parametrize("name", methods.names())
def test_our_own_methods_pass(name):
    brief = {"iterations": 3} if hasattr(methods.get(name), "hidden") or name == "mixture-density" else {}
    for check in method_checks(methods.get(name, **brief)):
        check.run()


@pytest.mark.parametrize("name", ["thin-film", "seismic", "lorenz96", "ivim"])
def test_our_hard_problems_pass(name):
    for check in problem_checks(problems.get(name)):
        check.run()


def test_the_phiflow_example_is_solved_and_moves_the_dye():
    catalog = load_plugins([EXAMPLES / "phiflow_problem.py"])
    dye = catalog.problems.create("dye", {})
    cells = torch.arange(32, dtype=torch.float64)
    drop = (cells == 10).double()[None]
    drifted = dye.forward(torch.tensor([[1.5, 0.2]], dtype=torch.float64), {"dye": drop})[0]
    assert (float(drifted.sum()), float(drifted @ cells)) == pytest.approx((1, 11.5))
    result = measure(dye, catalog.methods.create("bfgs", {}), n=2, seed=0)
    np.testing.assert_allclose(result.examples["x"], result.examples["truth"], atol=1e-6)
    assert check_file(EXAMPLES / "phiflow_problem.py")


@pytest.mark.parametrize(
    ("right", "wrong", "advice"),
    [
        ("samples: int = 100", "refine = True", "no effect without a type"),
        ("@dataclass(frozen=True)", "", "put @dataclass"),
    ],
)
def test_an_option_that_would_be_ignored_is_refused(right, wrong, advice):
    path = write_template("method", "mine")
    path.write_text(path.read_text().replace(right, wrong))
    with pytest.raises(InputError, match=advice):
        check_file(path)
