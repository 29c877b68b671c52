import os
import subprocess
import sys

import pandas as pd
import pyarrow.parquet as pq
import pytest

from analysis import load
from analysis.report import write_report
from analysis.theory import THEORY
from harness.commands.theory import run_theory
from harness.errors import InputError


@pytest.mark.slow
def test_ray_gives_what_a_serial_run_gives_and_a_rerun_replaces_it(tmp_path, capsys):
    command = [sys.executable, "-c", "from harness.cli import main; main()", "theory", "--seeds", "23"]
    environment = {name: value for name, value in os.environ.items() if name != "RAY_ADDRESS"}
    result = subprocess.run([*command, "--out", tmp_path], env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    through_ray = pd.read_parquet(tmp_path / "theory")
    assert through_ray.groupby(["experiment", "reduction", "n"]).seed.agg(list).tolist() == [[*range(23)]] * 84

    run_theory(str(tmp_path), seeds=1, serial=True)
    assert pd.read_parquet(tmp_path / "theory").equals(through_ray.query("seed == 0").reset_index(drop=True))
    assert pq.read_table(tmp_path / "theory").schema.equals(THEORY, check_metadata=True)
    assert "12.9, 6.4" in capsys.readouterr().out
    assert (tmp_path / "report/theory.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "report/theory.pdf").read_bytes().startswith(b"%PDF")
    assert pd.read_csv(tmp_path / "report/theory.csv").seeds.tolist() == [1] * 84

    summary = (tmp_path / "report/theory.csv").read_bytes()
    assert "Plasticity" in write_report(load(tmp_path), tmp_path / "report").read_text()
    assert (tmp_path / "report/theory.csv").read_bytes() == summary


def test_a_users_own_file_is_not_overwritten(tmp_path):
    (tmp_path / "report").mkdir()
    (tmp_path / "report/theory.pdf").write_text("mine")
    with pytest.raises(InputError, match=r"theory\.pdf was not made by jpobench"):
        run_theory(str(tmp_path), serial=True)
    assert [path.name for path in tmp_path.rglob("*")] == ["report", "theory.pdf"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seeds": 0}, "between 1 and"),
        ({"seeds": 10**9}, "between 1 and"),
        ({"address": "local"}, "--serial"),
    ],
)
def test_bad_input_writes_nothing(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        run_theory(str(tmp_path / "out"), serial=True, **options)
    assert not list(tmp_path.iterdir())


def test_a_file_is_no_result_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="not a folder"):
        run_theory(str(tmp_path / "file"), serial=True)
