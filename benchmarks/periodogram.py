"""`auto` beside the Lomb-Scargle periodogram, on one sine whose range of frequencies holds ever more minima.

Each of 64 curves has 60 random times of its own in [0, 1], so there is about one minimum for each unit of frequency.
"""

import time
import warnings

import numpy as np
import torch
from scipy.signal import lombscargle

import jpobench

CURVES, SAMPLES, NOISE, BUDGET = 64, 60, 0.2, 2000


def sine(x: torch.Tensor, times: torch.Tensor) -> torch.Tensor:
    return x[:, :1] * torch.sin(2 * torch.pi * x[:, 1:2] * times + x[:, 2:])


def main() -> None:
    warnings.simplefilter("ignore", RuntimeWarning)
    print("| Minima | auto: right | Seconds | Periodogram: right | Seconds |\n|--:|--:|--:|--:|--:|")
    for highest in (50, 500, 5000):
        rng = np.random.default_rng(100)
        truth = rng.uniform([0.5, 1, -np.pi], [1.5, highest, np.pi], (CURVES, 3))
        times = np.sort(rng.random((CURVES, SAMPLES)))
        curves = sine(torch.tensor(truth), torch.tensor(times)).numpy() + rng.normal(0, NOISE, times.shape)
        bounds, grid = [(0.5, 1.5), (1, highest), (-2 * np.pi, 2 * np.pi)], np.arange(1, highest, 0.2)
        began = time.process_time()
        ours = jpobench.solve(sine, curves, bounds, context=times, budget=BUDGET, progress=False).x[:, 1]
        between = time.process_time()
        peaks = [grid[lombscargle(t, y, 2 * np.pi * grid).argmax()] for t, y in zip(times, curves, strict=True)]
        ended = time.process_time()
        right = [f"{(np.abs(found - truth[:, 1]) < 0.5).mean():.0%}" for found in (ours, peaks)]
        print(f"| {highest:,} | {right[0]} | {between - began:.1f} | {right[1]} | {ended - between:.1f} |", flush=True)


if __name__ == "__main__":
    main()
