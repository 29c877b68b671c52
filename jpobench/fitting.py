"""`jpobench.solve`, which is `methods.solve` with the choice of running on several cores or on a cluster."""

from collections.abc import Callable, Sequence
from importlib import import_module
from inspect import getdoc
from typing import Any, Literal

import numpy as np

from methods.base import Method
from methods.fitting.request import run_as_one_batch
from methods.fitting.result import Result
from methods.fitting.solve import solve_with

_MORE_PARAMETERS = """\
jobs : int, optional
    Divide the examples into parts, and fit this many parts at once, on one core each. -1 means all cores. More than
    one job starts Ray. The parts, and so the answers, are the same for any number of jobs. By default all examples
    are one batch in this process. It cannot be combined with `shared`, with a GPU or with `Result.predict`.
address : str, optional
    Fit the parts on this Ray cluster, given as HOST:PORT or "auto". Without `jobs`, all its cores are used.
"""


def solve(
    forward: Callable[..., Any],
    targets: Any,
    bounds: Any,
    context: Any = None,
    start: Any = None,
    method: str | Method = "auto",
    seed: int = 0,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    nan_policy: Literal["raise", "omit"] = "raise",
    budget: int | None = None,
    progress: bool = True,
    loss: str | Callable[[np.ndarray], Any] = "linear",
    f_scale: float = 1.0,
    shared: Sequence[int] | None = None,
    batch_ndim: int = 1,
    jobs: int | None = None,
    address: str | None = None,
) -> Result:
    arguments = {name: value for name, value in locals().items() if name not in ("jobs", "address")}
    if jobs is None and address is None:
        return solve_with(run_as_one_batch, **arguments)
    import_module("jpobench")._claim_for("harness")
    from harness.scheduling.fits import ParallelRunner

    return solve_with(ParallelRunner(jobs, address, forward=forward), **arguments)


def _docstring() -> str:
    from methods import solve  # harness.identity reads this line too, to find the files that a plug-in depends on

    text = (getdoc(solve) or "").replace("from methods import", "from jpobench import")
    return text.replace("\nReturns\n", f"{_MORE_PARAMETERS}\nReturns\n")


solve.__doc__ = _docstring()
