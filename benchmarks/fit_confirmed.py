"""How well `confirmed` tells right fits from wrong ones, on the realistic problems. Prints Markdown.

    python benchmarks/fit_confirmed.py [--size N] [--seeds K] [--only PROBLEM]... [--xrr-file FILE]

`solve` gets the model, the ranges and 2,000 calls per example. It is told neither the noise nor the prior. A fit is
right if its loss is no higher than at the true parameters. A measured X-ray curve is right within 1% of the loss that a
descent reaches from the researcher's fit. At the default size, each problem and seed takes one or two minutes.
"""

import argparse
import warnings

import numpy as np

import jpobench
import problems

NOISY = {
    "thin-film": {"noise": 0.005},
    "seismic": {"noise": 0.002},
    "lorenz96": {"noise": 0.3},
    "orbits": {},
    "reflectivity": {},
}
FIRST_SEED = 100


def counts(problem: problems.Problem, n: int, seed: int, budget: int) -> np.ndarray:
    """Count the fits: all, right, right but not a success, confirmed, and both right and confirmed."""
    examples = problem.sample(n, seed)
    bounds = [(parameter.low, parameter.high) for parameter in problem.parameters]
    given = problem.forward, examples.target, bounds, examples.context
    if problem.name in NOISY:
        goal = problem.loss(problem.forward(examples.truth, examples.context), examples.target)
    else:
        start = np.clip(examples.truth.numpy(), *np.transpose(bounds))
        goal = 1.01 * jpobench.solve(*given, start, "gauss-newton", progress=False).loss
    result = jpobench.solve(*given, seed=seed, budget=budget, progress=False)
    right = result.loss <= goal
    flags = right, right & ~result.success, result.confirmed, right & result.confirmed
    return np.array([n, *(int(each.sum()) for each in flags)])


def row(name: str, total: np.ndarray) -> str:
    fits, right, failed, confirmed, both = total

    def share(part: int, whole: int) -> str:
        return f"{part} of {whole} ({part / max(whole, 1):.1%})"

    return f"| {name} | {fits} | {right} | {failed} | {share(confirmed - both, confirmed)} | {share(both, right)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--budget", type=int, default=2000)
    parser.add_argument("--only", action="append", choices=[*NOISY, "xrr-films"], metavar="PROBLEM")
    parser.add_argument("--xrr-file", help="the data of xrr-films, which is left out without them")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)

    def measured(problem: problems.Problem, n: int) -> np.ndarray:
        seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
        return np.sum([counts(problem, n, seed, arguments.budget) for seed in seeds], 0)

    print("| Problem | Fits | Right | Right, but no success | Confirmed fits that are wrong | Right fits confirmed |")
    print("|---|--:|--:|--:|--:|--:|")
    totals = []
    for name, options in NOISY.items():
        if name in (arguments.only or NOISY):
            totals.append(measured(problems.get(name, **options), arguments.size))
            print(row(name, totals[-1]), flush=True)
    if len(totals) > 1:
        print(row("together", np.sum(totals, 0)), flush=True)
    if arguments.xrr_file:
        print(row("xrr-films", measured(problems.get("xrr-films", file=arguments.xrr_file), min(arguments.size, 248))))


if __name__ == "__main__":
    main()
