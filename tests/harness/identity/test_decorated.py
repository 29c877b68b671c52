"""Decorated functions that a class given by value uses are copied faithfully, or refused."""

import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import harness
import methods
from harness.identity.snapshots import take_snapshot
from harness.identity.sources import SourceReader

HEADER = "import functools, numba, numpy as np\nSHIFT = 0\n"
HALF = "\ndef half(k):\n    return k / 2 + SHIFT\n"
CALL = "def call():\n    return half(3)"

# Each case has its source, the value of call(), and an edit that changes the value.
CASES = {
    "signature": (f"@numba.njit('int64(int64)'){HALF}{CALL}", 1, ("'int64(", "'float64(")),
    "argument type": (
        f"@numba.njit('float64(int64)'){HALF}def call():\n    return half(3.5)",
        1.5,
        ("(int64)", "(float64)"),
    ),
    "several signatures": (
        f"@numba.njit(['int64(int64)', 'float64(float64)']){HALF}def call():\n    return half(3) + half(3.0)",
        2.5,
        ("'float64(", "'int64("),
    ),
    "disabled compilation": (
        f"@numba.njit{HALF}half(1)\nhalf.disable_compile()\ndef call():\n    return half(3.5)",
        1.5,
        ("half.disable_compile()", ""),
    ),
    "called from another": (
        f"@numba.njit('int64(int64)'){HALF}@numba.njit('float64()')\ndef call():\n    return half(7.0) + 0.25",
        3.25,
        ("SHIFT = 0", "SHIFT = 1"),
    ),
    "recursive": (
        "@numba.njit('int64(int64)')\ndef half(k):\n    return half(k - 2) + 1 if k > 1 else SHIFT\n"
        "def call():\n    return half(3.5) + half(1.5)",
        1,
        ("SHIFT = 0", "SHIFT = 1"),
    ),
    "locals": (
        "@numba.njit(locals={'y': numba.int64})\ndef half(k):\n    y = k / 2\n    return y\n" + CALL,
        1,
        ("numba.int64", "numba.float64"),
    ),
    "options": (
        "@numba.njit('float64(int64)', error_model='numpy')\ndef half(k):\n    return k / SHIFT\n" + CALL,
        float("inf"),
        ("SHIFT = 0", "SHIFT = 1"),
    ),
    "object mode": (f"@numba.jit(forceobj=True){HALF}{CALL}", 1.5, ("SHIFT = 0", "SHIFT = 1")),
    "called before": (f"@numba.njit{HALF}half(1)\n{CALL}", 1.5, ("SHIFT = 0", "SHIFT = 1")),
    "vectorize": (f"@numba.vectorize(['int64(int64)']){HALF}{CALL}", 1, ("'int64(", "'float64(")),
    "guvectorize": (
        "@numba.njit('int64()')\ndef shift():\n    return SHIFT + 0.5\n"
        "@numba.guvectorize(['(int64, int64[:])'], '()->()', cache=True)\n"
        "def half(k, out):\n    out[0] = k / 2 + 2 * shift()\n" + CALL,
        1,
        ("SHIFT = 0", "SHIFT = 10"),
    ),
    "attribute of a cached function": (
        "@functools.cache\ndef half(k):\n    return k / getattr(half, 'divisor', 1)\nhalf.divisor = 2\n" + CALL,
        1.5,
        ("divisor = 2", "divisor = 3"),
    ),
    "subclass of cached_property": (
        "class halved(functools.cached_property):\n"
        "    def __get__(self, held, cls):\n        return super().__get__(held, cls) / 2 if held else self\n"
        "class Holder:\n    @halved\n    def value(self):\n        return 3\n"
        "def call():\n    return Holder().value",
        1.5,
        ("/ 2", "/ 3"),
    ),
}


@pytest.fixture
def method_using(here, monkeypatch):
    """Gives a function that imports a source as the user's module, and makes a method that returns its call()."""
    monkeypatch.syspath_prepend(here)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def make(source):
        Path("kernels.py").write_text(HEADER + source)
        sys.modules.pop("kernels", None)
        call = importlib.import_module("kernels").call
        return type("Mine", (methods.Method,), {"name": "mine", "solve": lambda self, task: task.start + call()})()

    yield make
    sys.modules.pop("kernels", None)


def copied(method):
    """The digest of a method, and what its copy adds to the start."""
    snapshot = take_snapshot(method, SourceReader())
    del sys.modules["kernels"]
    Path("kernels.py").unlink()
    with snapshot.opened(fresh_copy=True) as copy:
        return snapshot.stub, copy.solve(type("Task", (), {"start": 0}))


@pytest.mark.filterwarnings("ignore:.*nopython=False")
@pytest.mark.parametrize("case", CASES)
def test_the_copy_computes_the_same_and_an_edit_changes_the_digest(method_using, case):
    source, expected, (old, new) = CASES[case]
    digest, value = copied(method_using(source))
    assert value == expected
    edited = (HEADER + source).replace(old, new).removeprefix(HEADER)
    other_digest, other_value = copied(method_using(edited))
    assert other_digest != digest and other_value != expected


def test_a_run_uses_the_signature(method_using):
    method = method_using(CASES["signature"][0])
    summary = harness.run(methods=method, problems="wave-packet", sizes=1, seeds=1, serial=True, quiet=True)
    results = summary.load()
    assert results.examples["x"][0][0] == results.cells["start"][0][0] + 1


def test_the_digest_of_signatures_is_the_same_in_another_process(method_using):
    source = (
        "@numba.njit('float32(uint16[:, :, ::1])')\ndef first(a):\n    return a[0, 0, 0]\n"
        f"@numba.vectorize(['int64(int64)']){HALF}def call():\n    return first, half"
    )
    method_using(source)
    script = (
        "import kernels\nfrom harness.identity.snapshots import SourceReader, take_snapshot\n"
        "import methods\nholder = methods.get('gd')\nvars(holder)['call'] = kernels.call\n"
        "stub = take_snapshot(holder, SourceReader()).stub"
    )
    exec(script, names := {})
    other_type = "import numba; numba.int8[:, :, :, :, :]"  # numba numbers its types as it makes them
    elsewhere = subprocess.check_output([sys.executable, "-c", f"{other_type}\n{script}\nprint(stub)"], text=True)
    assert elsewhere.strip() == names["stub"]


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (f"@numba.cfunc('int64(int64)'){HALF}", "@cfunc"),
        ("@numba.stencil\ndef half(a):\n    return a[0] / 2\n", "@stencil"),
        ("@numba.experimental.jitclass([])\nclass half:\n    def __init__(self, k):\n        pass\n", "@jitclass"),
        (f"@numba.vectorize(['int64(int64)'], target='parallel'){HALF}", "'half', which is a ufunc"),
        (f"@numba.njit{HALF}half.compile('int64(int64)')\n", "half was compiled to return int64"),
    ],
)
def test_what_cannot_be_copied_faithfully_is_refused(method_using, source, cause):
    with pytest.raises(ValueError, match=f"Mine cannot be copied .*{cause}.*give that as a plug-in"):
        harness.run(methods=method_using(source + CALL), problems="billiards", sizes=1, serial=True)
