"""`make certify`: vouch for today's source of each built-in part, if it behaves as its version did."""

import json
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from llvmlite.binding import get_host_cpu_name

import methods
import problems
from analysis.loading.identity import CERTIFIED, MEASUREMENT, certified
from harness.cell.behaviour import RECORDED
from harness.cell.measure import measure
from harness.cell.probe import probe
from harness.cell.provenance import versions
from harness.identity.built_in import SOLVE, Part, parts
from harness.identity.fingerprints import versions_behind
from harness.identity.sources import CATALOGS, Reader
from problems.options import options_of

_CELLS: tuple[tuple[str, dict[str, Any], int, int | None], ...] = (
    ("wave-packet", {}, 4, 300),
    ("billiards", {}, 6, 100),
    ("robotic-arm", {}, 2, None),
    ("fluid", {"duration": 2}, 1, 24),
)
"""Problem, options, N and budget: a grid, a context, no budget, and float32 with a budget that runs out."""
_BRIEF = {"iterations": 45, "generations": 5, "training_examples": 24}
_OTHER_ENGINES = {"ks": {"engine": "torch", "duration": 2}, "fluid": {"engine": "torch", "duration": 4}}


@dataclass(frozen=True)
class _Scatter(methods.Method):
    """Leaves all the work to the measurement, and uses its whole budget."""

    name = "scatter"
    refine: bool = True

    def solve(self, task: methods.Task) -> torch.Tensor:
        task.training_pairs(2)
        for _ in range(80):
            task.loss(task.low + torch.rand(task.n, task.d, generator=task.rng) * (task.high - task.low))
        return task.best_x


def platform() -> str:
    """Where this is the same, so is the rounding."""
    libraries = {name: json.loads(versions())[name] for name in ("torch", "numpy", "scipy", "numba")}
    return f"{get_host_cpu_name()} {torch.backends.cpu.get_cpu_capability()} {libraries}"


def record(name: str) -> dict[str, list[float]]:
    """What a part does: `first` values, which every machine gives alike, and the `rest`."""
    first, rest = [], []
    if name in problems.names():
        for options in ({}, *([_OTHER_ENGINES[name]] if name in _OTHER_ENGINES else [])):
            probed = json.loads(probe(problems.get(name, **options)))
            first.append(float(int(probed["declared"][:8], 16)))
            rest += probed["values"]
    elif name == SOLVE:
        t = torch.linspace(0, 5, 8, dtype=torch.float64)
        fit = methods.solve(
            lambda x: x[:, :1] * (-x[:, 1:] * t).exp(), [t.cos().tolist()], [(0, 9), (0, 2)], method="bfgs"
        )
        first, rest = fit.loss.tolist(), [fit.calls, *fit.x[0]]
    else:
        known = {} if name == MEASUREMENT else options_of(methods.get(name))
        method = methods.get(name, **{key: _BRIEF[key] for key in _BRIEF.keys() & known}) if known else _Scatter()
        for problem, options, n, budget in _CELLS:
            result = measure(problems.get(problem, **options), method, n=n, seed=100, budget=budget)
            rows, curve = result.examples, result.curves["loss_mean"]
            first.append(curve[0])
            rest += [result.cell[column] for column in ("forward_calls", "gradient_calls", "refine_calls")]
            rest += [np.abs(rows[column]).sum() for column in ("start_loss", "fit_loss", "loss", "fit_x", "x")]
            rest += [sum(curve), sum(loss or 0 for loss in rows["reference_loss"])]
    return {"first": first, "rest": [float(value) for value in rest]}


def same_behaviour(before: dict[str, Any], now: dict[str, Any], same_platform: bool = True) -> bool:
    def close(key: str, rtol: float) -> bool:
        return len(before[key]) == len(now[key]) and np.allclose(before[key], now[key], rtol, 1e-20, equal_nan=True)

    return close("first", 1e-9) and close("rest", 1e-9) if same_platform else close("first", 1e-2)


def sources_of(name: str, part: Part, reader: Reader) -> dict[str, str]:
    """The measurement also answers for what any plug-in imports."""
    shared = [*CATALOGS, "methods.machinery.bundling"] if name == MEASUREMENT else []
    return {file: d for module in (part.module, *shared) for file, d in reader.digests(module).items()}


def uncertified(reader: Reader) -> Iterator[tuple[str, str]]:
    """Each part and file that the list does not have as it is now."""
    for name, part in parts(reader).items():
        known = certified()["parts"].get(name, {}).get(str(part.version), ())
        yield from ((name, file) for file, d in sources_of(name, part, reader).items() if d not in known)


def certify() -> list[str]:
    """Renew the list and the recordings, or else change nothing and say why not."""
    reader, listed, recorded = Reader(), certified(), json.loads(RECORDED.read_text())
    edited, same_platform, refusals = dict(uncertified(reader)), recorded["platform"] == platform(), []
    for name, part in parts(reader).items():
        before = recorded["parts"].get(name)
        behind = versions_behind(sources_of(name, part, reader), reader)
        if name in methods.names():
            behind |= versions_behind(reader.digests(parts(reader)[MEASUREMENT].module), reader)
        now = recorded["parts"][name] = {"versions": behind, **record(name)}
        has_moved_on = before is None or any(behind.get(used, at) > at for used, at in before["versions"].items())
        if edited and not has_moved_on and not same_behaviour(before, now):
            where = f"`version` in {part.file}" if part.class_name else f"VERSION in {part.file}"
            refusals.append(f"{name} behaves differently, but is still version {part.version}: raise {where}")
        digests = listed["parts"].setdefault(name, {}).setdefault(str(part.version), [])
        digests += sorted(set(sources_of(name, part, reader).values()) - set(digests))
    if refusals:
        advice = "The recordings are from another kind of machine: first run `make certify` on unedited source."
        return refusals + [advice] * (not same_platform)
    recorded |= {"platform": platform(), "probes": {name: probe(problems.get(name)) for name in recorded["probes"]}}
    for path, content in ((CERTIFIED, listed), (RECORDED, recorded)):
        path.write_text(_one_line_each(content))
    return []


def _one_line_each(content: dict[str, Any]) -> str:
    def lines(entries: dict[str, str], indent: str) -> str:
        return (
            "{\n" + ",\n".join(f"{indent} {json.dumps(key)}: {text}" for key, text in entries.items()) + f"\n{indent}}}"
        )

    inner = {
        key: lines({name: json.dumps(item) for name, item in value.items()}, " ")
        if isinstance(value, dict)
        else json.dumps(value)
        for key, value in content.items()
    }
    return lines(inner, "") + "\n"


if __name__ == "__main__":
    torch.set_num_threads(1)
    sys.exit("\n".join(certify()) or print("Every built-in part is certified."))
