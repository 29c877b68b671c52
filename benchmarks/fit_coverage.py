"""How often x +- 1.96 stderr holds the truth, for each loss of `solve`. Prints Markdown.

    python benchmarks/fit_coverage.py [--curves N]

The curves are decays on a background, with 64 samples. `f_scale` is twice the noise. It takes about three minutes.
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

import jpobench

TIMES = torch.linspace(0, 5, 64, dtype=torch.float64)
NOISE = 0.1
BOUNDS = [(0, 1000), (0.01, 20), (-10, 100)]


def decay(x: torch.Tensor) -> torch.Tensor:
    return x[:, :1] * torch.exp(-x[:, 1:2] * TIMES) + x[:, 2:]


def hits(truth: np.ndarray, curves: np.ndarray, bounds: Any = BOUNDS, **options: Any) -> np.ndarray:
    """Flag the intervals (n, d) that hold the truth. A failed fit or an infinite error counts as a miss."""
    start = np.median(truth, 0)
    result = jpobench.solve(decay, curves, bounds, start=start, method="gauss-newton", progress=False, **options)
    usable = result.success[:, None] & np.isfinite(result.stderr)
    return usable & (np.abs(result.x - truth) <= 1.96 * result.stderr)


def cases(n: int) -> Iterator[tuple[str, str, np.ndarray]]:
    rng = np.random.default_rng(100)
    truth = rng.uniform([3, 0.8, 0.5], [8, 1.5, 1.5], (n, 3))
    exact = decay(torch.tensor(truth)).numpy()
    clean = exact + rng.normal(0, NOISE, exact.shape)
    spiked = clean + (rng.random(exact.shape) < 0.05) * rng.normal(0, 20 * NOISE, exact.shape)
    yield "`linear`", "normal", hits(truth, clean)
    for loss in ("soft_l1", "huber", "cauchy", "arctan"):
        yield f"`{loss}`", "normal", hits(truth, clean, loss=loss, f_scale=2 * NOISE)
        yield f"`{loss}`", "5% outliers", hits(truth, spiked, loss=loss, f_scale=2 * NOISE)
        known = {"loss": loss, "f_scale": 2, "sigma": NOISE, "absolute_sigma": True}
        yield f"`{loss}`, `absolute_sigma`", "5% outliers", hits(truth, spiked, **known)
    yield (
        "`soft_l1`, with `f_scale` at 1% of the noise",
        "5% outliers",
        hits(truth, spiked, loss="soft_l1", f_scale=NOISE / 100),
    )
    for gain in (2, 20):
        scaled, bounds = truth * [gain, 1, gain], [*BOUNDS[:2], (0, 100)]
        counts = rng.poisson(gain * exact)
        yield "`poisson`", f"{counts.mean():.0f} counts a sample", hits(scaled, counts, bounds, loss="poisson")

    sets = []
    for _ in range(n // 20):
        own = rng.uniform([3, 1.1, 0.5], [8, 1.1, 1.5], (10, 3))
        curves = decay(torch.tensor(own)).numpy() + rng.normal(0, NOISE, (10, len(TIMES)))
        sets.append(hits(own, curves, shared=[1]))
    yield "`linear`, sets of 10 with a shared rate", "normal", np.concatenate(sets)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--curves", type=int, default=4000)
    warnings.simplefilter("ignore", RuntimeWarning)
    print("| Loss | Noise | Amplitude | Rate | Background |\n|---|---|--:|--:|--:|")
    for loss, noise, flags in cases(parser.parse_args().curves):
        print(f"| {loss} | {noise} | {' | '.join(f'{share:.1%}' for share in flags.mean(0))} |", flush=True)


if __name__ == "__main__":
    main()
