"""What readers and the next run find, if a run stops after any one of its changes to the folder."""

import itertools
import os
import shutil
import warnings
from pathlib import Path

import pandas as pd
import pytest

import analysis
import harness
from analysis.loading import parts as load_parts
from harness.errors import RunError
from harness.storage import files, parts


def run(out, scale=1, sizes=(2, 3)):
    grid = {"problems": "line", "methods": "guess", "sizes": sizes, "seeds": 2, "plugins": "toys.py"}
    return harness.run(**grid, settings={"guess.scale": scale}, out=out, serial=True, quiet=True)


def losses(folder):
    with warnings.catch_warnings(action="error"):
        results = analysis.load(folder)
    assert len(results.examples) == results.cells["n"].sum()
    assert len(results.curves.groupby(["n", "seed"])) == len(results.cells)
    return set(results.examples["loss"])


@pytest.fixture
def shared_parts(monkeypatch):
    monkeypatch.setattr(parts, "_PARTS_PER_RUN", 1)


def test_a_kill_between_any_two_files_loses_and_doubles_nothing(here, monkeypatch, shared_parts, same_losses):
    run("out")
    old = losses("out")
    moments = []

    def after(change):
        def changed(*arguments):
            change(*arguments)
            moments.append(shutil.copytree("out", f"moment-{len(moments)}"))

        return changed

    with monkeypatch.context() as patch:
        patch.setattr(files, "write", after(files.write))
        patch.setattr(parts, "remove", after(parts.remove))
        run("out", scale=2, sizes=[3])  # takes two cells out of a part of four, and adds two
    new = losses("out") - old
    assert len(moments) > 12
    assert len(new) == 6

    saved = []
    for moment in moments:
        saved.append(losses(moment) & new)
        for name in ("cells", "examples", "curves"):
            assert not pd.read_parquet(Path(moment, name)).duplicated(["n", "seed", *INNER[name]]).any()
        assert run(moment, scale=2, sizes=[3]).computed == 2 - len(saved[-1]) // 3
        same_losses(moment, "out")
        assert old <= losses(moment) | set(pd.read_parquet(Path(moment, "replaced/examples"))["loss"])
    assert all(earlier <= later for earlier, later in itertools.pairwise(saved))


INNER = {"cells": [], "examples": ["example"], "curves": ["step"]}


def test_a_reader_overtaken_by_a_run_sees_whole_cells(here, monkeypatch, shared_parts):
    run("out")
    read_table = load_parts.read_table

    def overtaken(folder, relative, schema):
        if relative.startswith("examples/"):
            monkeypatch.setattr(load_parts, "read_table", read_table)
            run("out", scale=2, sizes=[3])
        return read_table(folder, relative, schema)

    monkeypatch.setattr(load_parts, "read_table", overtaken)
    assert len(losses("out")) == 4


def test_the_cell_in_hand_is_rescued_from_a_full_disk(here, monkeypatch, tmp_path, cli):
    replace = os.replace

    def full(source, target):
        if "/out/examples/" in str(target):
            raise OSError(28, "No space left on device")
        replace(source, target)

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with monkeypatch.context() as patch, pytest.raises(RunError, match="No space left") as stop:
        patch.setattr(os, "replace", full)
        run("out")
    (rescued,) = tmp_path.glob("jpobench-rescued-*")
    assert str(rescued) in str(stop.value)
    assert cli(f"merge {rescued} --out out").status == 0
    assert run("out").computed == 3


def test_files_copied_in_by_hand_double_nothing(here, same_losses):
    run("out")
    run("copy")
    for name in INNER:
        shutil.copytree(f"copy/{name}", f"out/{name}", dirs_exist_ok=True)
    assert losses("out") == losses("copy")
    assert run("out").computed == 0
    same_losses("out", "copy")
