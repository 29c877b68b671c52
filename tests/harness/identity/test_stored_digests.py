"""A folder that commit 5f77251 wrote, from plug-ins with helpers and from classes given by value, stays valid.

A class given by value is hashed with the module and the name of all that it uses of ours. So moving `Method`, `Task`,
`Problem` or `bundle` to another module makes its cells stale.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

RUN = "run --plugin plugin.py --plugin star.py --methods helped,star --sizes 2 --seeds 1 --out results --dry-run"


@pytest.fixture(autouse=True)
def released_folder(here):
    shutil.copytree(Path(__file__).with_name("release-5f77251"), here, dirs_exist_ok=True)
    for record in here.glob("results/runs/*.json"):
        record.write_text(record.read_text().replace("/tmp/sweep2", str(here)))


def test_its_plugins_are_stale_only_after_an_edit(cli):
    assert "2 done, nothing to do" in cli(RUN).out
    Path("lib/constants.py").write_text("SHARE = 0.5")
    plan = cli(RUN).out
    assert "1 done, 1 to compute" in plan and "the source of lib/constants.py changed" in plan


def test_status_checks_it_without_torch():
    code = (
        "import atexit, sys; atexit.register(lambda: print('torch' in sys.modules)); "
        "from harness.cli import main; main(['status', 'results'])"
    )
    lines = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert lines[-2:] == ["4 cells: 4 done, 0 failed, 0 stale, 0 missing.", "False"]


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the digests are those of Python 3.11's bytecode")
def test_its_classes_given_by_value_are_not_computed_again():
    assert subprocess.check_output([sys.executable, "script.py"], text=True) == "0 0\n"
