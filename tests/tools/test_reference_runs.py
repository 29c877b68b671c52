"""The reference runs of `make certify` execute every function that can change a result."""

import json
import os
import subprocess
import sys
from fnmatch import fnmatch
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]

EXCEPTIONS = {
    "problems/*:*.paths": "It draws a picture.",
    "problems/*:*.profile_axes": "It draws a picture.",
    "problems/*:*.target_curve": "It draws a picture.",
    "problems/*:*.gpu_from": "It chooses a device.",
    "problems/*:*.gpu_chunk_size": "It runs only on a GPU.",
    "problems/*:_uploaded": "It runs only on a GPU.",
    "harness/cell/process.py:python_command": "It starts a child process.",
    "harness/cell/process.py:keep_freed_memory": "It changes only the allocator's speed.",
    "harness/cell/import_time.py:_Loader.__getattr__": "It passes a question on to a module's own loader.",
    "*/catalog.py:names": "It lists names.",
    "methods/fitting/progress.py:*": "It prints a line, if a fit lasts for seconds.",
    "methods/fitting/*:*losses_so_far": "It serves that line.",
    "methods/fitting/*:*.describe": "It serves that line.",
    "methods/fitting/*:Solution.lose": "It runs only if a worker's process dies.",
    "methods/fitting/*:_aligned_by_dimension": "It needs xarray, and only reorders the arguments.",
    "methods/theory/*": "No part imports it, so it is never certified.",
    "problems/measured.py:*content*": "It carries a file's bytes to a worker.",
    "problems/measured.py:measurements_of": "It serves the plan.",
    "problems/*:origin_of": "It serves the identity of a plug-in that is given as an object.",
}
"""Patterns of "file:function" that the runs need not execute, each with its reason."""


def python(*arguments, folder):
    variables = {
        "PYTHONPATH": str(ROOT),
        "CUDA_VISIBLE_DEVICES": "",
        "COVERAGE_FILE": str(folder / "coverage"),
        "NUMBA_CACHE_DIR": str(folder / "numba"),
    }
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def unreached_functions(script, sources, folder):
    """Run a script under coverage.py, and give each "file:function" in these folders of which no line ran."""
    measuring = ["-m", "coverage", "run", "--concurrency=greenlet,thread", f"--source={','.join(map(str, sources))}"]
    python(*measuring, Path(__file__).with_name("trace_kernels.py"), folder / "kernels.json", script, folder=folder)
    python("-m", "coverage", "json", "-o", folder / "report.json", folder=folder)
    kernels = {(Path(file), name) for file, name in json.loads((folder / "kernels.json").read_text())}
    return [
        f"{file}:{name}"
        for file, report in json.loads((folder / "report.json").read_text())["files"].items()
        for name, lines in report["functions"].items()
        if name and lines["missing_lines"] and not lines["executed_lines"] and (ROOT / file, name) not in kernels
    ]


@pytest.mark.slow
def test_the_runs_execute_every_function(tmp_path):
    parts = json.loads(python("tools/certify/parts.py", folder=tmp_path))["parts"]
    imported = {file for part in parts.values() for file in part["sources"]}
    packages = {file.partition("/")[0] for file in imported}
    unreached = [
        function
        for function in unreached_functions("tools/certify/runs.py", packages, tmp_path)
        if function.startswith(("methods/", "problems/")) or function.partition(":")[0] in imported
    ]
    missed = [function for function in unreached if not any(fnmatch(function, pattern) for pattern in EXCEPTIONS)]
    needless = [pattern for pattern in EXCEPTIONS if not any(fnmatch(function, pattern) for function in unreached)]
    assert (missed, needless) == ([], []), "add runs to tools/certify/runs.py, or bring EXCEPTIONS up to date"
    assert not [file for file in imported if file.startswith("methods/theory/")]


SAMPLE = """
from numba import njit

def plain():
    return 1

def idle():
    return 2

@njit
def callee(x):
    return x + 1

@njit
def orphan(x):
    return x + 2

@njit("i8(i8)")
def called(x):
    return callee(x)

@njit("i8(i8)")
def only_compiled(x):
    return x

called(plain())
"""


@pytest.mark.slow
def test_unreached_functions_are_found_also_among_kernels(tmp_path):
    (tmp_path / "sample.py").write_text(SAMPLE)
    unreached = unreached_functions(tmp_path / "sample.py", [tmp_path], tmp_path)
    assert {function.partition(":")[2] for function in unreached} == {"idle", "orphan", "only_compiled"}
