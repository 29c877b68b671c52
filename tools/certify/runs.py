"""Reference runs: small computations that together execute all the built-in code that can change a result.

    PYTHONPATH=TREE python tools/certify/runs.py [PART ...] [--only TEXT] [--out FILE]

The script prints a digest of each part's results, which is exact to the last bit. It imports public names only and
no other file of `tools`, so it runs on the source of any commit. Methods run on toy problems and problems run
without a method, so a difference belongs to one part.
"""

import argparse
import hashlib
import io
import json
import pkgutil
import sys
import tempfile
import time
import tomllib
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import scipy.optimize
import scipy.sparse
import torch
from torch import Tensor

import harness
import methods
import problems
from harness.cell.measure import measure
from problems import Context, Draw, Examples, Parameter, Problem

TREE = Path(methods.__file__).parents[1]
SEED = 100
MEASUREMENT, SOLVE = "measurement", "methods.solve"

Values = dict[str, Any]


@dataclass(frozen=True)
class Run:
    name: str
    compute: Callable[[], Values]
    part: str
    """The built-in part that the run tests."""
    uses: tuple[str, ...] = ()
    """The parts that the run chooses by name. A new version of one may change the result."""


# Toy problems


@dataclass(frozen=True)
class Ripples(Problem):
    """The output is A x + ripple sin(frequency B x), for fixed random matrices A and B."""

    name = "ripples"

    d: int = 2
    shape: tuple[int, ...] = (6,)
    ripple: float = 1.0
    frequency: float = 5.0
    noise: float = 0.0
    scale: float = 1.0
    context: tuple[int, ...] | None = None
    """If given, this is the shape of a known input, whose mean shifts the phase."""
    float32: bool = False
    low: float = -1.0
    start: float | None = 0.1
    diverges_above: float = np.inf
    """The output is NaN where the first parameter is larger."""

    @property
    def parameters(self) -> list[Parameter]:  # type: ignore[override]
        return [Parameter(f"x{k}", self.low, 1, self.start) for k in range(self.d)]

    @property
    def dtype(self) -> torch.dtype:
        return torch.float32 if self.float32 else torch.float64

    @cached_property
    def matrices(self) -> tuple[Tensor, ...]:
        both = np.random.default_rng(SEED).normal(size=(2, self.d, int(np.prod(self.shape)))) / self.d**0.5
        return torch.tensor(both, dtype=self.dtype).unbind()

    def forward(self, x: Tensor, context: Context) -> Tensor:
        a, b = self.matrices
        phase = self.frequency * x @ b
        if self.context is not None:
            phase = phase + context["shift"].reshape(len(x), -1).mean(1, keepdim=True)
        output = self.scale * (x @ a + self.ripple * phase.sin())
        if self.diverges_above < np.inf:
            output = output.masked_fill(x[:, :1] > self.diverges_above, torch.nan)
        return output.reshape(len(x), *self.shape)

    def draw(self, rng: np.random.Generator) -> Draw:
        context = {} if self.context is None else {"shift": rng.normal(size=self.context)}
        return Draw(rng.uniform(self.low, 1, self.d), context, {"noise": rng.normal(0, self.noise, self.shape)})

    def observe(self, x: Tensor, context: Context, hidden: Context) -> Tensor:
        return self.forward(x, context) + self.scale * hidden["noise"]


class OwnLoss(Ripples):
    """Ripples with a loss that is not least squares."""

    def loss(self, output: Tensor, target: Tensor) -> Tensor:
        return (output - target).reshape(len(output), -1).square().log1p().sum(1)


class NoTruth(Ripples):
    """Ripples with no truth and the same examples for every seed."""

    attainable_loss = 0.0

    def sample(self, n: int, seed: int) -> Examples:
        x = torch.linspace(-0.9, 0.4, n * self.d, dtype=self.dtype).reshape(n, self.d)
        return Examples({}, self.forward(x, {}))


class Confined(Ripples):
    confine = True


class ConfinedOwnLoss(OwnLoss):
    confine = True


class SolvedByTruth(Ripples):
    solved_by = "truth"


class Tones(Ripples):
    """A signal with one cosine for each parameter, whose amplitude is x + ripple sin(frequency x)."""

    def forward(self, x: Tensor, context: Context) -> Tensor:
        angles = torch.arange(1, self.d + 1)[:, None] * torch.linspace(0, 3, self.shape[0], dtype=x.dtype)
        return (x + self.ripple * (self.frequency * x).sin()) @ angles.cos()


class NoiseFreePairs(Ripples):
    """Each output is given twice, so that the difference of the two shows the noise that only the targets have."""

    def forward(self, x: Tensor, context: Context) -> Tensor:
        return super().forward(x, context)[:, ::2].repeat(1, 2)

    def training_pairs(self, n: int, seed: int) -> Any:
        return Ripples.training_pairs(replace(self, noise=0.0), n, seed)


ROUGH = Ripples()
NOISY = Ripples(noise=0.1, context=(2,))
FLOAT32 = Ripples(float32=True, noise=0.05, context=(2,))
SMOOTH = Ripples(ripple=0.2, frequency=2)
DIVERGING = NoTruth(diverges_above=0.5)
OWN_LOSS = OwnLoss(noise=0.1)
LINE = Ripples(shape=(32,), noise=0.05, context=(2,))
IMAGE = Ripples(shape=(16, 18), noise=0.05, context=(2, 16, 18), float32=True)


# Methods


def cell(problem: Problem, method: methods.Method, n: int, budget: int | None = None, **more: Any) -> Values:
    """Give everything that is measured of one cell, except times."""
    result = measure(problem, method, n=n, seed=SEED, budget=budget, **more)
    values = {**result.cell, **result.examples, **{f"curves.{name}": v for name, v in result.curves.items()}}
    values["phases"] = [phase["name"] for phase in values["phases"]]
    return {name: value for name, value in values.items() if not name.endswith("seconds")}


def method_run(name: str, label: str, problem: Problem, n: int, budget: int | None = None, **options: Any) -> Run:
    return Run(label, lambda: cell(problem, methods.get(name, **options), n, budget), name)


def common_method_runs(name: str, **options: Any) -> Iterator[Run]:
    run = partial(method_run, name)
    yield run("no budget", NOISY, 3, **options)
    yield run("float32", FLOAT32, 3, 150, **options)
    yield run("tiny budget", ROUGH, 3, 7, **options)
    yield run("divergence", DIVERGING, 3, 120, **options)
    yield run("own loss", OWN_LOSS, 2, 100, **options)
    yield run("one parameter, one example", Ripples(d=1, scale=1e-6, start=-1.0), 1, 100, **options)


def classical_runs() -> Iterator[Run]:
    options: dict[str, dict[str, Any]] = {
        "bfgs": {"gtol": 1e-2, "max_iterations": 4},
        "bfgs-tanh": {"max_iterations": 4},
        "bfgs-sequential": {"max_iterations": 4},
        "gd": {"iterations": 20, "first_step": 0.1, "growth": 1.5, "shrinkage": 0.3, "refine": True},
        "l-bfgs": {"memory": 2, "max_iterations": 6},
        "levenberg-marquardt": {"max_iterations": 4},
        "adam": {"iterations": 20, "learning_rate": 0.1},
        "multistart-bfgs": {"samples": 8, "starts": 2},
        "random-search": {"samples": 1500},
        "differential-evolution": {"population": 4, "generations": 3},
        "cma-es": {"calls": 500, "population": 4, "spread": 0.01},
        "gauss-newton": {"max_iterations": 4, "confine": True},
        "multistart-gauss-newton": {"samples": 3, "starts": 2},
    }
    for name, chosen in options.items():
        yield from common_method_runs(name)
        yield method_run(name, "options", Ripples(d=3, noise=0.2), 3, **chosen)
        yield method_run(name, "flat", Ripples(scale=0.0), 2, 40)


def descent_runs() -> Iterator[Run]:
    for name in ("gauss-newton", "auto"):
        run = partial(method_run, name)
        yield run("64 parameters", replace(SMOOTH, d=64, shape=(80,), noise=0.01), 2, 300)
        yield run("65 parameters", Ripples(d=65, shape=(80,), noise=0.01, frequency=3), 2, 300)
        yield run("130 parameters, confined", replace(SMOOTH, d=130, shape=(140,), noise=0.5), 2, 150, confine=True)
        yield run("513 parameters", replace(SMOOTH, d=513, shape=(520,), noise=0.01), 1, 100)
        yield run("logarithmic axes", Ripples(low=1e-3, noise=0.01), 4, 200)
        yield run("several blocks", replace(SMOOTH, noise=0.01, shape=(64,)), 2100, 12)


def auto_runs() -> Iterator[Run]:
    run = partial(method_run, "auto")
    rough, hard = Ripples(d=3, frequency=9), Ripples(d=8, shape=(16,), frequency=9)
    yield from common_method_runs("auto")
    yield run("exact fits", rough, 16, 500)
    yield run("noisy fits", replace(rough, noise=0.1, context=(2,)), 12, 600)
    yield run("many small minima", Ripples(ripple=0.05, frequency=150, noise=0.1), 8, 600)
    yield run("no sharing", replace(rough, noise=0.1), 3, calls=400, share=False, confine=True)
    yield run("one example", replace(rough, noise=0.1), 1, 2000)
    yield run("512 easy examples", replace(SMOOTH, noise=0.05), 512, 100)
    yield run("512 examples, a few astray", Ripples(ripple=0.5, frequency=3.2, noise=0.02), 512, 100)
    yield run("1100 rough examples", ROUGH, 1100, 60)
    yield run("hard", hard, 8, 1700)
    yield run("hard, pairs without noise", NoiseFreePairs(d=8, shape=(32,), frequency=7, noise=0.05), 12, 1700)
    yield run("hard, own loss", OwnLoss(d=8, shape=(16,), frequency=9), 4, 1400)
    yield run("hard, a sum of terms", Tones(d=8, shape=(64,), frequency=20, noise=0.5), 4, 1400)


def network_runs() -> Iterator[Run]:
    brief = {"iterations": 6, "refine": False}
    for name in ("jpo", "jpo-fallback", "supervised", "neural-adjoint"):
        run = partial(method_run, name)
        yield from common_method_runs(name, iterations=8)
        yield run("line", LINE, 4, **brief)
        yield run("line, one example", LINE, 1, **brief)
        yield run("image", IMAGE, 3, **brief)
        yield run("odd widths", LINE, 4, blocks=(5, 6), hidden=(7,), initialization="glorot", **brief)
        yield run("encoded", NOISY, 4, frequencies=2, standardize=False, initialization="zero-output", **brief)
    for name in ("jpo", "jpo-fallback"):
        run = partial(method_run, name)
        yield run("learning rate search", NOISY, 8, iterations=50, hidden=(16,))
        yield run("rejected learning rates", SMOOTH, 8, iterations=45, output_scale=300, refine=False)
        yield run("vote", NOISY, 6, reduction="vote", learning_rate=1e-3, examples_per_network=4, **brief)
        yield run("sum", NOISY, 6, reduction="sum", inputs=("target",), **brief)
        yield run("percentile", NOISY, 6, percentile=40, inputs=("shift", "target"), **brief)
    yield method_run("jpo-fallback", "outliers", ROUGH, 12, 120, iterations=200, hidden=(16,), deviations=1)
    for name in ("supervised", "neural-adjoint"):
        run = partial(method_run, name)
        yield run("batches", NOISY, 4, 200, training_examples=500, training_share=0.4, learning_rate=0.01, **brief)
        yield run("diverged pairs", DIVERGING, 4, training_examples=30, **brief)
    yield method_run("supervised", "many pairs", LINE, 2, training_examples=4100, iterations=2, blocks=(16,))
    run = partial(method_run, "neural-adjoint")
    yield run("narrow U-Net", LINE, 3, levels=2, width=5, hidden_inputs=False, sharpness=8, **brief)
    yield run("grid in the context", Ripples(context=(20,)), 3, **brief)
    yield run("thinned iterates", NOISY, 3, 8, training_examples=12, iterations=30, refine=False)
    run = partial(method_run, "mixture-density")
    yield from common_method_runs("mixture-density", iterations=6)
    yield run("default steps", NOISY, 2, training_examples=200, width=8)
    yield run("options", LINE, 3, components=2, samples=20, spread=1, learning_rate=0.01, **brief)
    yield run("many parameters", Ripples(d=30), 2, 40, **brief)
    yield from common_method_runs("flow", iterations=6, width=8)
    yield method_run("flow", "splines", LINE, 3, transform="spline", layers=2, samples=20, width=8, **brief)
    yield method_run("jpo", "pretrained", LINE, 4, 60, pretrain=5, examples_per_network=2, **brief)


# The measurement


@dataclass(frozen=True)
class Scripted(methods.Method):
    """A method that calls the given function with the task."""

    name = "scripted"

    function: Callable[[methods.Task], Any]

    def solve(self, task: methods.Task) -> Tensor:
        return self.function(task)


class WarmedUp(Scripted):
    """A scripted method whose warm-up exceeds its allowance."""

    def warm_up(self, task: methods.Task) -> None:
        for _ in range(100):
            task.loss(task.start)


class MeanNetwork:
    """A stand-in for a trained network, which predicts the mean of each target."""

    def predict(self, context: Context, target: Tensor) -> Tensor:
        return target.mean(1, keepdim=True).expand(-1, 2)

    def weight_change(self) -> dict[str, float]:
        return {"layer": 0.5}


def uniform(task: methods.Task) -> Tensor:
    return task.low + torch.rand(task.n, task.d, generator=task.rng).to(task.low) * (task.high - task.low)


def scatter(task: methods.Task) -> Tensor:
    for _ in range(80):
        task.loss(uniform(task))
    return task.best_x


def use_whole_task(task: methods.Task) -> np.ndarray:
    """Call everything that a Task offers, and let each answer move the returned point."""
    with task.phase("outer"), task.phase("inner"):
        pairs = task.training_pairs(3)
    x = uniform(task).requires_grad_()
    (task.loss(x) * torch.arange(task.n)).sum().backward()
    loss, output = task.loss_and_output(x)
    answers: list[Any] = [pairs.x, pairs.target, *pairs.context.values(), *pairs.hidden.values(), x.grad, loss]
    answers += [task.output_loss(output, task.target), task.best_loss, task.least_squares]
    for index in ([1, 1, 0], np.array([2, 0, 1]), torch.tensor([0, 2, 2]), slice(0, 3)):
        answers += task.loss_and_gradient(uniform(task)[:3].numpy(), index)
    for rows in ([0, 1], []):
        answers += task.other_loss_and_gradient(lambda y, target: (y - target).abs().sum(1), x[rows], rows)
    with task.limit(task.n + 1) as block:
        scatter(task)
    for _ in range(5):
        task.record(partial(uniform, task))
    task.network = MeanNetwork()
    answers += [block.cut_short, task.calls, min(task.calls_left, 1e3), task.draw_seed() / 2**31]
    answers += [torch.rand(1), np.random.rand()]
    total = sum(float(torch.as_tensor(answer).sum()) for answer in answers)
    return task.best_x.numpy() + 0.01 * np.sin(total)


def bundled(task: methods.Task) -> Tensor:
    def optimize(example: methods.Example) -> np.ndarray:
        points = np.random.default_rng(example.seed).uniform(example.low, example.high, (2 + example.index, task.d))
        best = points[example.loss(points).argmin()]
        return best - 0.01 * example.loss_and_gradient(best)[1] + 1e-3 * example.residuals(example.start).sum()

    x = methods.bundle(task, optimize)
    x[[2, 0]] = methods.bundle(task, optimize, start=x[[2, 0]], index=[2, 0])
    return x


def simulate_directly(task: methods.Task) -> Tensor:
    """Simulate without the task, in each way that must be counted."""
    own = replace(ROUGH, ripple=0.9)
    own.forward(task.start, {})
    own.forward(x=task.start.clone().requires_grad_(), context={})
    torch.vmap(lambda x: own.forward(x[None], {}))(task.start)
    own.training_pairs(2, 1)
    own.sample(3, SEED + 1)
    return task.start


def refusal(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Values:
    """Tell whether a call raises. The wording of the error is free to change."""
    try:
        function(*arguments, **keywords)
    except Exception:
        return {"refused": True}
    return {"refused": False}


PLUGIN = """
import problems
from methods import Method

TABLE = problems.get("robotic-arm").training_pairs(5, 1)


class Table(Method):
    name = "table"

    def solve(self, task):
        task.loss(task.start)
        return task.best_x


class Absolute(problems.Problem):
    name = "absolute"
    parameters = (problems.Parameter("a", 0, 2), problems.Parameter("b", 0, 2))

    def forward(self, x, context):
        return x.cumsum(1).square()

    def loss(self, output, target):
        return ((output - target).square() + 0.01).sqrt().sum(1)
"""


@contextmanager
def folder_with_plugin() -> Iterator[None]:
    with tempfile.TemporaryDirectory() as folder, chdir(folder), redirect_stdout(io.StringIO()):
        Path("plugin.py").write_text(PLUGIN)
        yield


def charges_a_plugin() -> Values:
    """Count the calls of a method that simulates as its file is loaded."""
    with folder_with_plugin():
        grid: Values = {"problems": "robotic-arm", "methods": "table", "sizes": 2, "seeds": [SEED], "budget": 9}
        cells = harness.run(plugins="plugin.py", out="out", serial=True, quiet=True, **grid).load().cells
    return {"forward_calls": int(cells["forward_calls"].item())}


def measurement_runs() -> Iterator[Run]:
    refined = Scripted(scatter, refine=True)
    cells: dict[str, tuple[Any, ...]] = {
        "no budget": (NOISY, refined, 5),
        "budget": (NOISY, refined, 5, 100),
        "small budget": (ROUGH, refined, 5, 9),
        "float32": (FLOAT32, refined, 5, 100),
        "divergence": (DIVERGING, refined, 5),
        "own loss": (OWN_LOSS, refined, 3),
        "small losses": (Ripples(scale=1e-5, noise=0.1), refined, 3),
        "several chunks": (SMOOTH, Scripted(scatter), 1030, 4),
        "whole task": (NOISY, Scripted(use_whole_task), 4, 50),
        "whole task, no truth": (NoTruth(), Scripted(use_whole_task), 4),
        "bundle": (NOISY, Scripted(bundled), 3),
        "bundle, own loss": (OWN_LOSS, Scripted(bundled), 3),
        "direct simulations": (ROUGH, Scripted(simulate_directly), 3),
        "warm-up": (ROUGH, WarmedUp(scatter), 3, 5),
        "warm-up on pairs": (NoTruth(), WarmedUp(scatter), 2, 5),
    }
    for label, arguments in cells.items():
        yield Run(label, partial(cell, *arguments), MEASUREMENT)
    # A source without refinements would ignore these problems' attributes. Naming one makes it refuse the runs.
    rules = {"hard bounds": Confined, "hard bounds, own loss": ConfinedOwnLoss, "solved by the truth": SolvedByTruth}
    for label, kind in rules.items():
        yield Run(label, partial(cell, kind(noise=1.0), refined, 3, refinement="bfgs"), MEASUREMENT)
    peeking = Scripted(lambda task: replace(ROUGH).sample(task.n, SEED).truth)
    yield Run("the truth is refused", partial(refusal, cell, ROUGH, peeking, 2), MEASUREMENT)
    yield Run("an unknown option is refused", partial(refusal, methods.get, "bfgs", unknown=1), MEASUREMENT)
    yield Run("simulations at import", charges_a_plugin, MEASUREMENT)


def restarts_runs() -> Iterator[Run]:
    cells = {
        "exact fits": (Ripples(d=3, frequency=9), 8, 600),
        "noise": (replace(NOISY, d=5), 3, 800),
        "hard bounds": (Confined(noise=1.0), 70, 100),
        "float32": (FLOAT32, 3, 300),
        "own loss": (OWN_LOSS, 2, 300),
        "divergence": (DIVERGING, 3, 200),
        "65 parameters": (Ripples(d=65, shape=(80,), noise=0.01), 2, 400),
    }
    for label, (problem, n, budget) in cells.items():
        yield Run(label, partial(cell, problem, Scripted(uniform), n, budget, refinement="restarts"), "restarts")


# Problems


def simulation(name: str, n: int, options: dict[str, Any]) -> Values:
    """Give what a problem declares, its examples and pairs, and its outputs and gradients in and beyond its ranges."""
    problem = problems.get(name, **options)
    ranges = [(parameter.low, parameter.high, parameter.first_guess) for parameter in problem.parameters]
    low, high, start = np.array(ranges, dtype=float).T
    examples, pairs = problem.sample(n, SEED), problem.training_pairs(2, SEED)
    points = np.random.default_rng(SEED).uniform(low, high, (n, len(low)))
    points[0], points[2:3] = start, high + 3 * (high - low)
    x = torch.tensor(points, dtype=problem.dtype, requires_grad=True)
    output = problem.forward(x, examples.context)
    loss = problem.loss(output, examples.target)
    values = {
        "names": [parameter.name for parameter in problem.parameters],
        "ranges": [low, high, start],
        "examples": [examples.context, examples.target, examples.truth],
        "pairs": [pairs.x, pairs.context, pairs.hidden, pairs.target],
        "output": output,
        "output without gradient": problem.forward(x.detach(), examples.context),
        "loss": loss,
        "gradient": torch.autograd.grad(loss.sum(), x)[0],
    }
    values |= {key: getattr(problem, key) for key in ("solved_by", "confine", "chunk_size") if hasattr(problem, key)}
    return values | {key: getattr(problem, key) for key in ("tie_atol", "tie_rtol", "attainable_loss", "judged_by")}


def problem_runs() -> Iterator[Run]:
    wide = {"wavenumbers": "cycles", "forcing_at": "centres", "noise_filter": "inverse-square", "duration": 5}
    strong = {"smoothing": 5, "blast_width": 8, "blast_height": 20, "noise": 0.3, "discs": (), "dt": 1}
    variants: list[tuple[str, int, dict[str, Any]]] = [
        ("wave-packet", 5, {}),
        ("wave-packet", 3, {"width": "1e1", "frequency": 0.5, "noise": 0}),
        ("billiards", 40, {}),
        ("billiards", 40, {"radius": 0.3, "elasticity": 0.5, "friction": 0.4, "cue_y": 0.4}),
        ("robotic-arm", 5, {}),
        ("ivim", 5, {}),
        ("ivim", 3, {"snr": 40}),
        ("ks", 19, {}),
        ("ks", 3, wide),
        ("ks", 3, {"engine": "torch", "duration": 2, "dt": 0.1, "domain_extent": 30, "smoothing": 2}),
        ("fluid", 3, {}),
        ("fluid", 2, {"precision": "float64", "duration": 4, **strong}),
        ("fluid", 2, {"engine": "torch", "duration": 4}),
        ("fluid", 2, {"engine": "phiflow", "duration": 2, "solve_tolerance": 1e-3}),
        ("thin-film", 19, {}),
        ("thin-film", 3, {"engine": "torch", "layers": 3}),
        ("seismic", 19, {}),
        ("seismic", 3, {"layers": 5, "interfaces": 2}),
        ("seismic", 3, {"engine": "torch", "layers": 4}),
        ("lorenz96", 19, {}),
        ("lorenz96", 3, {"sites": 7, "every": 3}),
        ("lorenz96", 3, {"engine": "torch", "sites": 6, "every": 2}),
        ("thin-film", 3, {"noise": 0.1}),
        ("seismic", 3, {"noise": 0.1}),
        ("lorenz96", 3, {"noise": 0.1}),
        ("orbits", 3, {}),
        ("reflectivity", 3, {}),
    ]
    for name, n, options in variants:
        yield Run(", ".join(options) or "defaults", partial(simulation, name, n, options), name)
    for ranges in ("narrow", "wide"):
        yield Run(ranges, partial(xrr_films, ranges), "xrr-films")


def xrr_films(ranges: str) -> Values:
    """Simulate and measure `xrr-films` on a file of random numbers in the layout of its data set."""
    rng = np.random.default_rng(SEED)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        with h5py.File("xrr_dataset.h5", "w") as file:
            for name, count, points in (("series", (3,), 40), ("single", (), 100)):
                file[f"{name}/experiment/q"], file[f"{name}/metadata/q_max_fit"] = np.linspace(0.02, 0.3, points), 0.25
                file[f"{name}/experiment/data"] = rng.random((*count, points))
                for key in ("Film_thickness", "Film_roughness", "SiOx_thickness", "SiOx_roughness", "Si_roughness"):
                    file[f"{name}/fit/{key}"] = rng.uniform(1, 9, count)
                for key in ("Film_sld", "SiOx_sld", "Si_sld"):
                    file[f"{name}/fit/{key}"] = rng.uniform(9, 20, count) + 0.1j
        measured = cell(problems.get("xrr-films", ranges=ranges), Scripted(uniform), 1)
        return simulation("xrr-films", 4, {"ranges": ranges}) | {"reference_loss": measured["reference_loss"]}


# methods.solve

TIMES = np.linspace(0, 4, 9)
TRUTH = np.array([[2.0, 0.7], [1.0, 1.5], [3.0, 0.2]])
BOUNDS = [(0, 5), (0, 3)]


def decay(x: Any, times: Any = TIMES) -> Any:
    """Compute a exp(-b t) for a batch of arrays or tensors."""
    if isinstance(x, Tensor):
        return x[:, :1] * (-x[:, 1:2] * torch.as_tensor(times).to(x)).exp()
    return x[:, :1] * np.exp(-x[:, 1:2] * times)


def failing(x: Any) -> Any:
    if (x[:, 1] > 2).any():
        raise ArithmeticError
    return decay(x)


def fit(method: str, options: dict[str, Any], forward: Any, targets: Any, bounds: Any, arguments: Values) -> Values:
    """Give everything that a result of `methods.solve` holds."""
    chosen = methods.get(method, **options) if options else method
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        settings: Values = {"progress": False, **arguments}
        result = methods.solve(forward, targets, bounds, method=chosen, seed=SEED, **settings)
    values = {key: getattr(result, key) for key in ("x", "loss", "calls", "status", "success", "stderr", "covariance")}
    values["confirmed"] = getattr(result, "confirmed", None)
    values["warned"] = any(warning.category is RuntimeWarning for warning in caught)
    if "iterations" in options:
        values["prediction"] = result.predict(targets, arguments.get("context"))
    return values


def solve_run(
    label: str, forward: Any, targets: Any, bounds: Any, method: str = "gauss-newton", options: Any = (), **more: Any
) -> Run:
    return Run(label, partial(fit, method, dict(options), forward, targets, bounds, more), SOLVE, (method,))


def solve_command(method: str, flags: str) -> Values:
    """Give the table that `jpobench solve` writes for a problem whose loss is not least squares."""
    project = tomllib.loads((TREE / "pyproject.toml").read_text())["project"]
    command = pkgutil.resolve_name(project["scripts"]["jpobench"])
    with folder_with_plugin():
        np.save("data.npy", [[1.0, 2.0], [0.5, 3.0], [5.0, 1.0]])
        with suppress(SystemExit), redirect_stderr(io.StringIO()):
            command(f"solve absolute data.npy --plugin plugin.py --out fit.csv --method {method} {flags}".split())
        return dict(pd.read_csv("fit.csv", dtype=str).to_dict("list"))


def solve_runs() -> Iterator[Run]:
    run, rng = solve_run, np.random.default_rng(SEED)
    exact = decay(TRUTH)
    y = exact + rng.normal(0, 0.02, exact.shape)
    t, times = torch.tensor(TIMES), np.tile(TIMES, (3, 1))

    yield Run("defaults", lambda: {"x": methods.solve(decay, y, BOUNDS).x}, SOLVE, ("auto",))
    for method in ("auto", "gauss-newton", "bfgs", "levenberg-marquardt", "random-search"):
        yield run(method, decay, y, BOUNDS, method)
        yield run(f"{method}, small budget", decay, y, BOUNDS, method, budget=8)
    for method, flags in {"gauss-newton": "", "supervised": "--set supervised.iterations=3"}.items():
        yield Run(f"command, {method}", partial(solve_command, method, flags), SOLVE, (method,))
    yield Run("command, one job", partial(solve_command, "gauss-newton", "--jobs 1"), SOLVE, ("gauss-newton",))
    yield run("allowance", decay, y, BOUNDS, "auto", {"calls": 6})
    yield run("exact", decay, torch.tensor(exact), BOUNDS)
    brief = {"iterations": 5, "refine": False}
    yield run("jpo", decay, y, BOUNDS, "jpo", brief, context=times, sigma=0.1)
    yield run("supervised", decay, torch.tensor(y), [(0, 5e4), (0.7, 0.7)], "supervised", brief)
    yield run("jpo with gaps", decay, np.ma.masked_where(times > 3, y), BOUNDS, "jpo", brief)
    yield run("mixture-density", decay, y, BOUNDS, "mixture-density", {"iterations": 5, "training_examples": 20})

    yield run("float32", decay, torch.tensor(y).float(), BOUNDS)
    yield run("float32 model", lambda x: decay(x) @ torch.eye(9), y, BOUNDS)
    yield run("float32 output", lambda x: decay(x).float(), y, BOUNDS)
    yield run("NumPy model", lambda x: decay(np.asarray(x)), y, BOUNDS, budget=200)
    yield run("model without gradient", lambda x: decay(x.detach()), y, BOUNDS)
    yield run("wrong gradient", lambda x: decay(2 * x.detach() - x), y, BOUNDS)
    yield run("one example, torch", lambda x: x[0] * (-x[1] * t).exp(), y, BOUNDS)
    yield run("one example, NumPy", lambda x, c: x[0] * np.exp(-x[1] * c["t"]), y, BOUNDS, context={"t": times})
    yield run("one example, floats", lambda x: x[0].detach() * (-x[1].item() * t).exp(), y, BOUNDS)
    yield run("whole numbers", lambda x: np.round(9 * decay(np.asarray(x))).astype(int), (9 * y).astype(int), BOUNDS)
    yield run("complex", lambda x: decay(x) * (1j * x[:, 1:] * t).exp(), y * np.exp(1j * TRUTH[:, 1:] * TIMES), BOUNDS)

    gaps = np.where(rng.random(y.shape) < 0.2, np.nan, y)
    lengths = (9, 6, 7)
    ragged = [list(row[:length]) for row, length in zip(y, lengths, strict=True)]
    yield run("omitted", decay, gaps, BOUNDS, nan_policy="omit")
    yield run("masked", decay, np.ma.masked_invalid(gaps), BOUNDS, sigma=np.ma.masked_greater(1 + times, 4.7))
    yield run("masked rows", decay, list(np.ma.masked_invalid(np.vstack([gaps[:2], np.full(9, np.nan)]))), BOUNDS)
    yield run("ragged", decay, ragged, BOUNDS, context=[TIMES[:length] for length in lengths])
    yield run("array of rows", decay, np.array(ragged, dtype=object), BOUNDS)
    yield run("masked tensor", decay, torch.masked.masked_tensor(torch.tensor(y), torch.tensor(gaps == y)), BOUNDS)
    yield run("list of tensors", decay, list(torch.tensor(y)), BOUNDS)
    yield run("data frame", decay, pd.DataFrame(gaps).astype("Float64"), BOUNDS, nan_policy="omit")
    yield run("records", decay, pd.DataFrame(y).to_records(index=False), BOUNDS)
    yield run("sparse", decay, scipy.sparse.csr_array(y), BOUNDS)

    covariance = 0.01 * 0.5 ** np.abs(np.subtract.outer(range(9), range(9)))
    yield run("sigma per sample", decay, y, BOUNDS, sigma=0.1 + TIMES, absolute_sigma=True)
    yield run("sigma per example", decay, y, BOUNDS, sigma=[1e-3, 1, 1e3])
    yield run("covariance", decay, y, BOUNDS, sigma=covariance)
    yield run("covariance with gaps", decay, gaps, BOUNDS, sigma=covariance[None], nan_policy="omit")

    own = np.array([[(0, 5), (1e-3, 3)], [(1, 1), (1e-2, 9)], [(2, 4), (0.3, 1)]])
    yield run("own bounds", decay, y, own, start=own.mean(2))
    yield run("SciPy's bounds", decay, y, scipy.optimize.Bounds([0, 0], [1.5, 1]))
    yield run("all fixed", decay, y, [(2, 2), (0.7, 0.7)])
    yield run("open ends", decay, y, np.array([(2.5, None), (None, 0.9)]))
    yield run("no bounds", decay, y, None, start=[1, 1], budget=400)
    yield run("far from the start", decay, 1e7 * y, None, start=[1, 1])
    yield run("vast bounds", decay, y, [(-1e12, 3e12), (0, 1e9)])
    yield run("start outside", decay, y, [(4, None), (0, 3)], "bfgs", start=[-1, 1])
    yield run("mixed sizes", decay, y * [[1e-9], [1], [1e-9]], [(0, 5), (0, 3)], "bfgs")

    yield run("unused parameter", decay, y, [*BOUNDS, (0, 1)])
    yield run("unused parameter, no bounds", decay, y, None, "bfgs", start=[1, 1, 1])
    yield run("redundant parameter", lambda x: decay(x) * x[:, 2:], y, [*BOUNDS, (0.5, 2)])
    yield run("saddle", lambda x: decay(x) + decay(x[:, 2:]), y + decay(TRUTH * [1, 6]), BOUNDS * 2)
    yield run("singular minimum", lambda x: x.square() * (1 + t), -y, [(-1, 2)])
    yield run("plateau", decay, y, [(0, 5), (0, 1e3)], start=[1, 900])
    yield run("stairs", lambda x: decay(x + (x.round() - x) * torch.tensor([0, 1])), y, BOUNDS)
    yield run("stopped early", decay, y, BOUNDS, options={"max_iterations": 1})
    yield run("divergence", lambda x: decay(x) * (x[:, :1] - 9).sqrt(), y, BOUNDS)
    yield run(
        "saddle on a bound", lambda x: decay(x[:, :1] + x[:, 1:] ** 2 * torch.tensor([0, 1.0])), y, BOUNDS, start=[1, 0]
    )

    many = decay(rng.uniform([1, 0.2], [4, 1.5], (40, 2)))
    yield run(
        "confirmed by descents",
        decay,
        many[:, :4] + rng.normal(0, 0.02, (40, 4)),
        BOUNDS,
        context=np.tile(TIMES[:4], (40, 1)),
    )
    many = many + rng.normal(0, 0.02, many.shape)
    yield run("confirmed by the noise floor", decay, many, BOUNDS)
    spiked = y + 3 * (TIMES == 2)
    for loss in ("soft_l1", "huber", "cauchy", "arctan"):
        yield run(loss, decay, spiked, BOUNDS, loss=loss, f_scale=0.1)
    yield run(
        "a loss of one's own", decay, spiked, BOUNDS, loss=lambda z: [np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2]
    )
    counts = rng.poisson(9 * exact)
    yield run("poisson", decay, counts, [(0, 50), (0, 3)], loss="poisson")
    yield run("poisson, supervised", decay, counts, [(0, 50), (0, 3)], "supervised", brief, loss="poisson")
    yield run("shared", decay, y, BOUNDS, shared=[1])
    yield run("shared, many and robust", decay, many, [(0, 5), (0, 3), (0, 1)], shared=[0, 2], loss="huber")
    yield run("shared, far from the start", decay, np.vstack([100 * y[:1], many]), [(0, 500), (0, 3)], shared=[1])
    yield run("maps", decay, many.reshape(5, 8, 9), BOUNDS, batch_ndim=2)
    yield run("rounded output", lambda x: decay(np.asarray(x)).round(3), y, BOUNDS)
    yield run("high baseline", lambda x: decay(np.asarray(x)) + 1e9, y + 1e9, BOUNDS)
    yield run("beyond float32", lambda x: decay(x - torch.tensor([0, 1e7])), y.astype("f4"), [(0, 5), (1e7, 1e7 + 3)])
    yield run("failing batches", failing, y, BOUNDS, "auto", {"calls": 60}, start=[1, 1])
    yield run(
        "failing examples", lambda x: failing(np.asarray(x)[None]), y, BOUNDS, "auto", {"calls": 60}, start=[1, 1]
    )
    yield run("start with a gap", decay, y, BOUNDS, start=np.where(TRUTH > 2, np.nan, TRUTH))
    yield run("curve_fit's bounds", decay, y, ([0, 0.1], [3, 5]))
    frame, names = pd.DataFrame(y, list("abc")), ["amplitude", "rate"]
    labelled = {
        "context": pd.DataFrame(times * [[1], [2], [3]], list("cab")),
        "sigma": pd.Series([1, 2, 3], list("bca")),
    }
    yield run("labels", decay, frame, pd.DataFrame(BOUNDS, names), start=pd.Series([1, 2], names[::-1]), **labelled)
    other = pd.DataFrame(times, list("abd"))
    yield Run("other labels are refused", partial(refusal, methods.solve, decay, frame, BOUNDS, other), SOLVE)
    yield Run("NaN is refused", partial(refusal, methods.solve, decay, gaps, BOUNDS), SOLVE)
    yield Run("a wrong shape is refused", partial(refusal, methods.solve, decay, y[:, :5], BOUNDS), SOLVE)


def all_runs() -> dict[str, Run]:
    groups = (
        measurement_runs,
        restarts_runs,
        problem_runs,
        classical_runs,
        descent_runs,
        auto_runs,
        network_runs,
        solve_runs,
    )
    runs = [run for group in groups for run in group()]
    named = {f"{run.part}: {run.name}": run for run in runs}
    assert len(named) == len(runs), "two runs of one part have the same name"
    return named


# Digests


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(_plain(value), sort_keys=True).encode()).hexdigest()[:16]


def _plain(value: Any) -> Any:
    """Convert to lists and numbers. JSON writes a float with all its digits."""
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value


def record(run: Run) -> dict[str, Any]:
    """Give the digest of each of the run's values, or the error that it raised."""
    entry: dict[str, Any] = {"part": run.part, "uses": run.uses}
    try:
        entry["digests"] = {name: digest(value) for name, value in run.compute().items()}
    except Exception:
        entry["error"] = traceback.format_exc()
    return entry


def main() -> None:
    warnings.simplefilter("ignore")
    runs = all_runs()
    known = list(dict.fromkeys(run.part for run in runs.values()))
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"by default all: {', '.join(known)}")
    parser.add_argument("--only", default="", metavar="TEXT", help="only do the runs whose name has this text")
    parser.add_argument("--out", type=Path, metavar="FILE", help="store each run's digests as JSON")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(known):
        sys.exit(f"There are no reference runs of {', '.join(sorted(unknown))}. Add some to tools/certify/runs.py.")

    torch.set_num_threads(1)
    print(f"Source: {TREE}")
    records: dict[str, Any] = {}
    for part in arguments.parts or known:
        began = time.process_time()
        own = {name: record(run) for name, run in runs.items() if run.part == part and arguments.only in name}
        print(f"{part:24}{digest(own)}{time.process_time() - began:7.1f} s", flush=True)
        records |= own
    if arguments.out:
        arguments.out.write_text(json.dumps(records, indent=1))
    if errors := [f"{name}: {entry['error']}" for name, entry in records.items() if "error" in entry]:
        sys.exit("\n".join(errors))


if __name__ == "__main__":
    main()
