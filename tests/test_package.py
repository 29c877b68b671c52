"""`import jpobench`, also from scripts that have the name of one of our packages or lie beside such a file."""

import subprocess
import sys

import pytest

import analysis
import harness
import jpobench
import methods
import problems

PACKAGES = ("analysis", "harness", "methods", "problems")
SWEEP = """
import jpobench

print("started")

class Mine(jpobench.Method):
    name = "mine"

    def solve(self, task):
        return jpobench.bundle(task, lambda example: example.start)

jpobench.run(methods=[Mine, "bfgs"], problems="billiards", sizes=2, seeds=1, out="out", quiet=True, serial={serial})
print(*jpobench.load("out").cells["status"])
"""


@pytest.fixture
def python(tmp_path):
    """Gives a function that writes files into an empty folder, and runs Python there."""

    def run(arguments, **files):
        for name, text in files.items():
            (tmp_path / f"{name}.py").write_text(text)
        command = [sys.executable, *arguments.split()]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)

    return run


@pytest.mark.parametrize("name", [name for name in jpobench.__all__ if name != "solve"])
def test_each_name_is_that_of_one_of_our_packages(name):
    (package,) = (package for package in (analysis, harness, methods, problems) if name in package.__all__)
    assert getattr(jpobench, name) is getattr(package, name)
    assert name in dir(jpobench)


def test_an_unknown_name_is_an_attribute_error():
    assert not hasattr(jpobench, "get")


def test_importing_it_imports_nothing_else_of_ours_and_no_torch(python):
    script = f"import sys, jpobench; print(jpobench.__version__, set(sys.modules) & {{'torch', *{PACKAGES}}})"
    assert python("script.py", script=script).stdout == "0.2.0 set()\n"


@pytest.mark.parametrize(
    ("name", "serial"),
    [("analysis", True), *(pytest.param(name, False, marks=pytest.mark.slow) for name in PACKAGES)],
)
def test_a_script_may_have_the_name_of_one_of_our_packages(python, name, serial):
    done = python(f"{name}.py", **{name: SWEEP.format(serial=serial)})
    assert done.stdout == "started\nok ok\n", done.stderr
    assert "has a package called" not in done.stderr


@pytest.mark.parametrize("flags", ["--dry-run", pytest.param("", marks=pytest.mark.slow)])
def test_the_command_runs_beside_files_with_the_names_of_our_packages(python, flags):
    line = f"-m jpobench run --problems billiards --methods bfgs --sizes 2 --seeds 1 {flags}"
    done = python(line, **dict.fromkeys(PACKAGES, "raise RuntimeError"))
    assert done.returncode == 0, done.stderr
    assert "1 to compute" in done.stdout + done.stderr and "has a package called" not in done.stderr


def test_a_module_of_the_users_that_is_imported_already_is_an_error(python, tmp_path):
    done = python("script.py", script="import jpobench, analysis; jpobench.run", analysis="")
    assert done.stderr.splitlines()[-1] == (
        "ImportError: jpobench needs its package called analysis, but your program has imported "
        f"{tmp_path / 'analysis.py'} under that name; rename yours"
    )


def test_a_file_that_can_no_longer_be_imported_gets_one_warning(python, tmp_path):
    script = "import jpobench\njpobench.load\njpobench.load\nimport analysis\nprint(analysis.load is jpobench.load)"
    done = python("script.py", script=script, analysis="raise RuntimeError")
    assert done.stdout == "True\n"
    assert done.stderr.count(f"`import analysis` now gives that package and not {tmp_path / 'analysis.py'}") == 1


def test_the_user_keeps_a_name_that_the_function_does_not_need(python):
    script = "import jpobench; jpobench.load; import methods; print(methods.OWNER)"
    done = python("script.py", script=script, methods="OWNER = 'user'")
    assert (done.stdout, done.stderr) == ("user\n", "")
