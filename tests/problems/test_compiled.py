import os
import subprocess
import sys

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
