"""Checks that need the emulated device, and so a process of their own. test_device_path.py runs them."""

import sys

import numpy as np
import pytest
import torch

import methods
import problems
from harness.cell.measure import measure
from harness.commands.new import write_template
from harness.identity.plugins import load_plugins
from harness.identity.sources import OUR_ROOT
from methods.machinery.stages import run_stages
from methods.task import meter_of
from problems.support.options import options_of

SHORT = {"duration": 2, "dt": 2, "layers": 3, "interfaces": 1}
BRIEF = {"iterations": 2, "generations": 1, "training_examples": 2, "levels": 2, "blocks": [2], "hidden": [2]}


def small(package, name, options):
    return package.get(name, **{key: options[key] for key in options.keys() & options_of(package.get(name))})


def task_on(device, problem, n=2, **options):
    return methods.Task(problem, problem.sample(n, 0).to(device), **options)


def waits(action):
    tally = sys.modules["emulated"].TALLY  # torch has loaded it
    before = tally["waits"]
    action()
    return tally["waits"] - before


pytestmark = pytest.mark.usefixtures("beside_xrr_file")


@pytest.fixture(autouse=True)
def short_lorenz(monkeypatch):
    monkeypatch.setattr("problems.lorenz96.problem.OBSERVATIONS", 2)
    monkeypatch.setattr("problems.lorenz96.problem.STEPS_BETWEEN", 1)


def test_the_device_is_as_strict_as_cuda():
    there, here = torch.ones(2, device="emu"), torch.ones(2)
    for misuse in (
        lambda: there + here,
        lambda: here[there.long()],
        lambda: here.add_(there.sum()),
        lambda: np.asarray(there),
        lambda: there.normal_(generator=torch.Generator()),
    ):
        with pytest.raises((RuntimeError, TypeError)):
            misuse()
    assert waits(lambda: there * here.sum()) == 0
    assert waits(lambda: (there.cpu(), here.to("emu"), there[there > 0], float(there[0]), there[[0]])) >= 5


@pytest.mark.parametrize("name", methods.names())
@pytest.mark.parametrize("problem", problems.names())
def test_every_method_on_every_problem(problem, name):
    task = task_on("emu", small(problems, problem, SHORT), budget=3)
    outcome = run_stages(small(methods, name, BRIEF), task)
    assert outcome.x.device.type == "emu" and outcome.loss.isfinite().all() and outcome.forward_calls


@pytest.mark.parametrize("name", methods.names())
def test_every_method_in_solve_with_calls_to_spare(name):
    t = torch.linspace(0, 2, 5, dtype=torch.float64, device="emu")
    truth = torch.tensor([[3.0, 0.5], [7.0, 1.2]], dtype=torch.float64, device="emu")

    def decay(x, offset):
        return x[:, :1] * (-x[:, 1:] * t).exp() + offset[:, None]

    method = small(methods, name, {**BRIEF, "refine": True})
    result = methods.solve(decay, decay(truth, t[:2]), [(1, 10), (0, 2)], t[:2], method=method, budget=100)
    assert result.x.device == truth.device
    torch.testing.assert_close(result.x.cpu(), truth.cpu(), rtol=1e-3, atol=0)


@pytest.mark.parametrize("options", [{"loss": "huber", "sigma": 2}, {"loss": "poisson"}, {"shared": [1]}], ids=str)
def test_losses_and_shared_parameters_in_solve(options):
    def decay(x):
        if (x[:, 1] > 1.9).any():
            raise ArithmeticError
        return x[:, :1] * torch.exp(-x[:, 1:] * torch.linspace(0, 2, 6, dtype=x.dtype, device=x.device))

    counts = torch.tensor([[[9.0, 7, 4, 4, 2, 1], [8, 4, 5, 2, 2, 0]]])
    on_cpu, result = (
        methods.solve(decay, y, [(1, 20), (0, 2)], method="gauss-newton", batch_ndim=2, **options)
        for y in (counts, counts.to("emu"))
    )
    assert result.confirmed.device == result.stderr.device == result.x.device != on_cpu.x.device
    torch.testing.assert_close((result.x.cpu(), result.stderr.cpu()), (on_cpu.x, on_cpu.stderr))


@pytest.mark.parametrize("name", problems.names())
def test_a_simulation_agrees_with_the_cpus_and_waits_for_nothing(name):
    problem = small(problems, name, SHORT)
    there, here = task_on("emu", problem), task_on("cpu", problem)
    for found, wanted in zip(there.loss_and_gradient(there.start), here.loss_and_gradient(here.start), strict=True):
        torch.testing.assert_close(found.cpu(), wanted, rtol=1e-3, atol=1e-9)
    meter_of(there).history.keeps_curves = False
    assert waits(lambda: there.loss_and_gradient(there.start)) == 0


@pytest.mark.parametrize(
    ("name", "options"),
    [("jpo", {"hidden": [2]}), ("adam", {}), ("supervised", {"hidden": [2], "training_examples": 300})],
)
def test_a_training_step_waits_for_nothing(name, options):
    def train(iterations):
        task = task_on("emu", problems.get("robotic-arm"))
        meter_of(task).history.keeps_curves = False
        return waits(lambda: methods.get(name, iterations=iterations, **options).solve(task))

    train(1)  # uploads the constants
    assert train(2) == train(8)


def test_a_cell_is_recorded_as_on_the_cpu():
    """gd writes to the points that it has had simulated, while their copies are still on the device."""
    cell = problems.get("robotic-arm"), methods.get("gd", iterations=20, refine=True)
    there, here = (measure(*cell, n=3, seed=0, budget=30, device=device) for device in ("emu", "cpu"))
    np.testing.assert_equal(there.examples, here.examples)
    np.testing.assert_equal(there.curves | {"seconds": 0}, here.curves | {"seconds": 0})
    network = small(methods, "jpo", BRIEF)
    assert measure(cell[0], network, n=2, seed=0, budget=4, device="emu").cell["unseen_loss"] > 0


def test_the_templates_run_there(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_template("method", "search")
    write_template("problem", "ringing")
    catalog = load_plugins(["search.py", "ringing.py"])
    task = task_on("emu", catalog.problems.create("ringing", {}), budget=4)
    assert run_stages(catalog.methods.create("search", {}), task).loss.isfinite().all()


def test_chunks_have_the_size_for_their_device():
    sizes = []

    class Chunked(problems.Problem):
        name, parameters, chunk_size, gpu_chunk_size = "chunked", (problems.Parameter("a", 0, 1),), 2, 4

        def forward(self, x, context):
            sizes.append(len(x))
            return x

    tasks = [task_on(device, Chunked(), 5) for device in ("cpu", "emu")]
    sizes.clear()
    for task in tasks:
        task.loss(task.start)
    assert sizes == [2, 2, 1, 4, 1]


def test_phiflow_on_a_host_with_a_gpu():
    from phiml.backend import ComputeDevice
    from phiml.backend.torch import TORCH

    TORCH._devices += (gpu := ComputeDevice(TORCH, "emulated", "GPU", -1, -1, "", "emu:0"),)
    dye = load_plugins([OUR_ROOT / "examples/phiflow_problem.py"]).problems.create("dye", {"steps": 1})
    for problem in (problems.get("fluid", engine="phiflow", duration=2), dye):
        TORCH.set_default_device(gpu)  # as PhiFlow does when it sees one
        task = task_on("emu", problem, 1)
        assert task.loss_and_gradient(task.start)[1].abs().sum() > 0


if __name__ == "__main__":
    sys.exit(pytest.main([__file__, "-q", "-p", "no:cacheprovider", *sys.argv[1:]]))
