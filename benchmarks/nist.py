"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets, fitted with `jpobench.solve`.

Download the .dat files from https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml into one folder, and run
`python benchmarks/nist.py FOLDER`. Each model is read from its file, and fitted from both starts, with no bounds.
"""

import argparse
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import jpobench

FUNCTIONS = {"exp": torch.exp, "sin": torch.sin, "cos": torch.cos, "arctan": torch.atan, "pi": torch.pi}
DIGITS = 6


@dataclass(frozen=True)
class Dataset:
    forward: Callable[[Tensor], Tensor]
    response: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    sum_of_squares: float


def read(path: Path) -> Dataset:
    text = path.read_text()
    model = re.search(r"^\s*(y|log\[y\])\s*=(.*?)\+\s*e\s*$", text, re.MULTILINE | re.DOTALL)
    sum_of_squares = re.search(r"Residual Sum of Squares:\s*(\S+)", text)
    if not model or not sum_of_squares:
        raise SystemExit(f"{path} is not one of NIST's nonlinear regressions")
    formula = " ".join(model[2].split()).replace("[", "(").replace("]", ")")
    if not re.fullmatch(rf"(?:{'|'.join(FUNCTIONS)}|[bx\d\s.+*/()-])+", formula):
        raise SystemExit(f"{path}: the model {formula!r} is not plain arithmetic")
    values = np.array([row.split() for row in re.findall(r"^\s*b\d+\s*=(.*)$", text, re.MULTILINE)], float)
    names, *rows = (line.split() for line in text.rpartition("Data:")[2].strip().splitlines())
    columns = dict(zip(names, torch.from_numpy(np.array(rows, float)).T, strict=True))
    response, code = columns.pop("y").numpy(), compile(formula, path.name, "eval")

    def forward(b: Tensor) -> Tensor:
        parameters = {f"b{number}": column[:, None] for number, column in enumerate(b.T, 1)}
        return eval(code, {**FUNCTIONS, **columns, **parameters})

    response = response if model[1] == "y" else np.log(response)
    return Dataset(forward, response, values[:, :2].T, values[:, 2], float(sum_of_squares[1]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--methods", default="auto,gauss-newton")
    arguments = parser.parse_args()
    datasets = {path.stem: read(path) for path in sorted(arguments.folder.glob("*.dat"))}
    if not datasets:
        raise SystemExit(f"{arguments.folder} holds no .dat file")
    warnings.simplefilter("ignore")
    for method in arguments.methods.split(","):
        for start in (0, 1):
            misses, calls = [], 0
            for name, each in datasets.items():
                targets, bounds = each.response[None], [(-np.inf, np.inf)] * len(each.certified)
                result = jpobench.solve(each.forward, targets, bounds, start=each.starts[start], method=method)
                calls += result.calls
                if not np.allclose(result.x[0], each.certified, rtol=10.0**-DIGITS, atol=0):
                    is_as_low = 2 * result.loss[0] <= each.sum_of_squares * (1 + 10.0**-DIGITS)
                    misses.append(f"{name} (another point with the same loss)" if is_as_low else name)
            summary = f"{len(datasets) - len(misses)} of {len(datasets)} to {DIGITS} digits, {calls:,} calls"
            print(f"{method}, start {start + 1}: {summary}.", *(f"Missed {name}." for name in misses))


if __name__ == "__main__":
    main()
