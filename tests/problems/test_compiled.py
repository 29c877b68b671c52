import os
import subprocess
import sys
import weakref

import pytest
import torch

from problems.compiled.adjoint import with_adjoint

KERNEL = """
from problems.compiled.cache import kernel
from mine.helper import scaled

@kernel("f8(f8)")
def apply(x):
    return scaled(x)
"""


def test_an_edit_to_a_helper_is_compiled_and_an_unchanged_kernel_is_not(tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/kernel.py").write_text(KERNEL)

    def run(factor):
        (tmp_path / "mine/helper.py").write_text(f"import numba\nscaled = numba.njit(lambda x: {factor} * x)\n")
        code = "from mine.kernel import apply; print(apply(1.0), len(apply.stats.cache_hits))"
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path, env=environment, text=True)

    assert [run(factor).strip() for factor in (2, 3, 2)] == ["2.0 0", "3.0 0", "2.0 1"]
    (lock,) = tmp_path.glob("cache/*/compile.lock")
    assert list(lock.parent.glob("*.nbi"))


def test_a_tape_is_freed_by_the_backward_pass_and_an_overwritten_input_is_refused():
    tapes = []

    def square(x):
        tape = 2 * x
        tapes.append(weakref.ref(tape))
        return x * x, lambda d_output, tape: (d_output * tape,), tape

    x = torch.tensor([3.0], requires_grad=True)
    output = with_adjoint(square, x)
    assert tapes[0]() is not None
    output.backward()
    assert x.grad == 6 and tapes[0]() is None

    output = with_adjoint(square, x)
    x.detach().zero_()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        output.backward()
