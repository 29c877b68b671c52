"""The contract of a problem: shapes, seeds, independent examples and true gradients."""

from functools import cached_property

import torch
from torch import Tensor

from harness.cell.examples import seed_global_generators
from harness.commands.check.base import Check, require
from problems.base import Examples, Problem

N = 5
MIN_GAIN = 100
"""The loss at the start must exceed that of a solution by this many times the tolerance of a tie."""


def problem_checks(problem: Problem) -> list[Check]:
    checks = _ProblemChecks(problem)
    return [
        Check("examples, output and loss have the right shapes, and targets are finite", checks.shapes, essential=True),
        Check("the loss is finite", checks.finite, essential=True),
        Check("its tolerances tell the start from a solution", checks.tolerances),
        Check("an example depends on its seed and index alone", checks.seeds),
        Check("the same input gives the same output", checks.repeats, essential=True),
        Check("it works for N=1", checks.single),
        Check("examples do not leak into each other", checks.independent),
        Check("gradients match finite differences", checks.gradients),
    ]


def _same(a: Examples, b: Examples, count: int) -> bool:
    def parts(examples: Examples) -> list[Tensor]:
        return [
            examples.target,
            *examples.context.values(),
            *([] if examples.truth is None else [examples.truth]),
        ]

    return all(torch.equal(p[:count], q[:count]) for p, q in zip(parts(a), parts(b), strict=True))


class _ProblemChecks:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.eps = torch.finfo(problem.dtype).eps
        self.all_rows = list(range(N))

    @cached_property
    def examples(self) -> Examples:
        return self.problem.sample(N, 0)

    @cached_property
    def x(self) -> Tensor:
        """Points from the prior that are no example's solution, so that gradients are not zero."""
        return self.problem.training_pairs(N, 0).x

    @cached_property
    def start(self) -> Tensor:
        return self.x.new_tensor([parameter.first_guess for parameter in self.problem.parameters]).repeat(N, 1)

    def output(self, x: Tensor, rows: list[int]) -> Tensor:
        return self.problem.forward(x, {key: value[rows] for key, value in self.examples.context.items()})

    def loss(self, x: Tensor, rows: list[int]) -> Tensor:
        return self.problem.loss(self.output(x, rows), self.examples.target[rows])

    def close(self, a: Tensor, b: Tensor) -> bool:
        # Loose enough for an iterative solver whose number of steps depends on the batch.
        return a.shape == b.shape and bool((a - b).abs().max() <= 10 * self.eps**0.5 * b.abs().max())

    def shapes(self) -> None:
        for name, value in {"target": self.examples.target, **self.examples.context}.items():
            require(
                len(value) == N,
                f"For {N} examples, {name} has shape {tuple(value.shape)}: examples come first.",
            )
        output = self.output(self.x.clone(), self.all_rows)
        require(isinstance(output, Tensor), f"forward() must return a tensor, not {type(output).__name__}.")
        require(
            output.shape[:1] == (N,)
            and (output.shape == self.examples.target.shape or type(self.problem).loss is not Problem.loss),
            f"For x of shape {tuple(self.x.shape)}, forward() gave {tuple(output.shape)}, and the targets are "
            f"{tuple(self.examples.target.shape)}. x[:, :1] is a column that broadcasts by example; x[:, 0] is not.",
        )
        require(
            output.dtype == self.problem.dtype,
            f"forward() gave {output.dtype} for {self.problem.dtype}. Keep x.dtype, or override the dtype property.",
        )
        shape = tuple(self.loss(self.x.clone(), self.all_rows).shape)
        require(shape == (N,), f"loss() must give one value per example, ({N},), not {shape}.")

    def finite(self) -> None:
        for where, x in (("the start", self.start.clone()), ("points from the prior", self.x.clone())):
            require(
                self.loss(x, self.all_rows).isfinite().all(),
                f"The loss is NaN or infinite at {where}. Look for a division by zero, or a root or logarithm "
                "of a negative number, or narrow the ranges.",
            )

    def tolerances(self) -> None:
        problem, truth = self.problem, self.examples.truth
        require(
            truth is not None or problem.judged_by != "error",
            'With judged_by = "error", sample() must give each example\'s truth.',
        )
        # Of a problem with no truth, the losses at other points show how much there is to gain.
        best = self.loss(self.x if truth is None else truth, self.all_rows)
        start = self.loss(self.start, self.all_rows)
        gain, tolerance = (start - best).abs(), problem.tie_atol + problem.tie_rtol * start.abs()
        require(
            gain.max() == 0 or (gain > MIN_GAIN * tolerance).any(),
            f"There is a loss of only {gain.max():.1g} to gain, and losses within {tolerance.max():.1g} tie, so doing "
            f"nothing would count as solving it. Set tie_atol to about {1e-9 * gain.max():.0e}, or scale the output.",
        )

    def seeds(self) -> None:
        seed_global_generators(1)
        examples = self.problem.sample(N, 0)
        seed_global_generators(2)
        require(
            _same(examples, self.problem.sample(N, 0), N),
            "Two samples with one seed differ. Draw all random numbers in draw(), from its rng; "
            "noise goes into Draw(hidden=...) and is added in observe().",
        )
        require(_same(examples, self.problem.sample(2, 0), 2), f"N=2 is not the first two of N={N}. Use draw().")
        require(
            not _same(examples, self.problem.sample(N, 1), N),
            "Two seeds give the same examples. Use the rng.",
        )

    def repeats(self) -> None:
        x = self.x.clone()
        first = self.output(x, self.all_rows)
        require(torch.equal(x, self.x), "forward() changes x in place. Work on a copy.")
        require(
            torch.equal(first, self.output(x, self.all_rows)),
            "forward() gave two results for one input. Move noise to observe(), and do not write to the context.",
        )

    def single(self) -> None:
        alone, batch = self.output(self.x[:1], [0]), self.output(self.x, self.all_rows)
        require(
            alone.shape == batch[:1].shape and self.loss(self.x[:1], [0]).shape == (1,),
            f"For one example forward() gave shape {tuple(alone.shape)}. Is there a squeeze() without an axis?",
        )

    def independent(self) -> None:
        advice = "Sums, means, maxima and norms must leave out axis 0, and data per example belongs in the context."
        for function in (self.output, self.loss):
            batch = function(self.x, self.all_rows)
            for rows in ([3, 1], [2, 2, 4], [0]):
                require(
                    self.close(function(self.x[rows], rows), batch[rows]),
                    f"Examples {rows} give another {function.__name__} alone than among all {N}. {advice}",
                )

    def gradients(self) -> None:
        x = self.x.clone().requires_grad_()
        loss = self.loss(x, self.all_rows)
        require(loss.requires_grad, "The output has no gradient. Use torch operations, with no detach() or NumPy.")
        (gradient,) = torch.autograd.grad(loss.sum(), x)
        require(
            gradient.isfinite().all(),
            "A gradient is NaN or infinite. torch.where differentiates both branches: give the unused one safe input.",
        )
        for column, parameter in enumerate(self.problem.parameters):
            width, along = parameter.high - parameter.low, (torch.arange(x.shape[1]) == column).to(x.dtype)
            steps = [width * self.eps ** (1 / 3) * factor for factor in (1, 10, 0.1, 0.01)]
            agrees = torch.zeros(N, dtype=torch.bool)
            slopes = []
            for step in steps:
                up, down = (self.loss(self.x + sign * step * along, self.all_rows) for sign in (1, -1))
                slopes.append((up - down) / (2 * step))
                rounding = 10 * self.eps * loss.detach().abs() / steps[0]
                agrees |= (slopes[-1] - gradient[:, column]).abs() <= self.eps**0.2 * slopes[-1].abs() + rounding
            # One example may sit on a kink.
            worst = int((~agrees * (slopes[0] - gradient[:, column]).abs()).argmax())
            require(
                agrees.sum() >= N - 1,
                f"By {parameter.name}, autograd gives {gradient[worst, column]:.6g} and finite differences "
                f"{slopes[0][worst]:.6g}. Look for detach(), item(), round() or torch.tensor(...) on the way from x.",
            )
