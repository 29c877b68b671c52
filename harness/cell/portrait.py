"""The data behind the report's picture of a problem: one example's target, and its landscape or profile."""

import math
import time
from typing import Any

import numpy as np
import pyarrow as pa
import torch

from analysis.schema import PORTRAITS
from methods.bfgs import BFGS
from methods.machinery.meter import to_numpy
from methods.machinery.objective import Objective
from methods.networks.features import as_channels, grid_of
from methods.task import Task
from problems.base import Examples, Problem
from problems.pictures import Axes, Profiled, Sampled, Staged

SECONDS = 5.0
"""A slow simulator gets a coarser landscape, so that it takes about this long."""
MOST_POINTS = 4096
MOST_FOR_A_LANDSCAPE = 4
"""With more parameters than this, two axes say nothing, and a profile takes their place."""


def portrait(problem: Problem, label: str) -> pa.Table:
    """Compute the picture of example 0 of seed 0. Parameters beyond the second are held at the best point."""
    example = problem.sample(1, 0)
    task, objective = Task(problem, example), Objective(problem, example.context, example.target)

    def losses(x: np.ndarray) -> np.ndarray:
        return to_numpy(objective.evaluate(torch.tensor(x).to(task.low), torch.zeros(len(x), dtype=torch.long)).loss)

    start = to_numpy(task.start)[0]
    began = time.perf_counter()
    losses(np.tile(start, (4, 1)))
    affordable = min(MOST_POINTS, int(4 * SECONDS / (time.perf_counter() - began)))
    if isinstance(problem, Profiled) or task.d > MOST_FOR_A_LANDSCAPE:
        with task.limit(affordable):
            BFGS().descend(task)
        return _tables(label, [*_target_panels(problem, example), *_profile(problem, task, example)])
    shown = problem.parameters[:2]
    count = max(3, min(1024, affordable) if len(shown) == 1 else math.isqrt(affordable))
    grid = np.stack(np.meshgrid(*(np.linspace(p.low, p.high, count) for p in shown)), -1).reshape(-1, len(shown))

    points = np.tile(start if example.truth is None else to_numpy(example.truth)[0], (len(grid), 1))
    best = points[0].copy()
    points[:, : len(shown)] = grid
    landscape = losses(points)
    if example.truth is None:
        with task.limit(affordable):
            BFGS().descend(task, torch.tensor(points[[landscape.argmin()]]))
        best = to_numpy(task.best_x)[0]

    axes = {"x_label": shown[0].name, "y_label": shown[1].name if len(shown) == 2 else "loss"}

    def panel(name: str, kind: str, x: np.ndarray, value: np.ndarray) -> dict[str, Any]:
        y = x[:, 1] if len(shown) == 2 else value
        return {"panel": name, "kind": kind, "name": name, **axes, "x": x[:, 0], "y": y, "value": value}

    panels = [
        *_target_panels(problem, example),
        *(_paths(problem, example, start=start, best=best) if isinstance(problem, Staged) else ()),
        panel("landscape", "image" if len(shown) == 2 else "line", grid, landscape),
        *(panel(name, "points", x[None], losses(x[None])) for name, x in (("start", start), ("best", best))),
    ]
    return _tables(label, panels)


def _profile(problem: Problem, task: Task, example: Examples) -> list[dict[str, Any]]:
    axes = (
        problem.profile_axes()
        if isinstance(problem, Profiled)
        else Axes("parameter", "value", np.arange(1, task.d + 1))
    )
    lines = {"low": task.low, "high": task.high, "start": task.start[0], "fit": task.best_x[0]}
    if example.truth is not None:
        lines["truth"] = example.truth[0]
    shared = {
        "panel": "profile",
        "kind": "line",
        "x_label": axes.place_label,
        "y_label": axes.value_label,
        "x": axes.places,
    }
    return [{**shared, "name": name, "value": to_numpy(values)} for name, values in lines.items()]


def _paths(problem: Staged, example: Examples, **points: np.ndarray) -> list[dict[str, Any]]:
    return [
        _target_panel("path", f"{name} {number}", "x", "y", x=path[:, 0], y=path[:, 1], value=np.arange(len(path)))
        for name, x in points.items()
        for number, path in enumerate(problem.paths(x, example))
    ]


def _tables(label: str, panels: list[dict[str, Any]]) -> pa.Table:
    return pa.concat_tables(_table({"problem": label, **columns}) for columns in panels)


def _target_panels(problem: Problem, example: Examples) -> list[dict[str, Any]]:
    if isinstance(problem, Sampled):
        curve = problem.target_curve(example)
        return [
            _target_panel("line", "target", curve.place_label, curve.value_label, x=curve.places, value=curve.values)
        ]
    target, grid = example.target, grid_of(example.target)
    if len(grid) == 2:
        channels = to_numpy(as_channels(target))[0]
        value = channels[0] if len(channels) == 1 else np.linalg.norm(channels, axis=0)
        x, y = np.indices(grid).reshape(2, -1)
        name = "target" if len(channels) == 1 else "magnitude"
        return [_target_panel("image", name, "cell", "cell", x=x, y=y, value=value)]
    if target.shape[1:] == (2,):
        observed = {**{k: v for k, v in example.context.items() if v.shape == target.shape}, "target": target}
        places = {name: to_numpy(place)[0] for name, place in observed.items()}
        return [_target_panel("points", name, "x", "y", x=place[:1], y=place[1:]) for name, place in places.items()]
    value = to_numpy(as_channels(target)[0, 0] if grid else target).ravel()
    return [_target_panel("line", "target", "sample", "target", x=np.arange(len(value)), value=value)]


def _target_panel(kind: str, name: str, x_label: str, y_label: str, **data: np.ndarray) -> dict[str, Any]:
    return {"panel": "target", "kind": kind, "name": name, "x_label": x_label, "y_label": y_label, **data}


def _table(columns: dict[str, Any]) -> pa.Table:
    rows = len(columns["x"])

    def column(value: Any) -> Any:
        # float32 is plenty for a picture, and halves the file.
        with np.errstate(over="ignore"):
            return value.ravel().astype(np.float32) if isinstance(value, np.ndarray) else [value] * rows

    return pa.table({name: column(columns.get(name)) for name in PORTRAITS.names}, schema=PORTRAITS)
