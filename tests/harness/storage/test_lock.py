"""A folder on a file system without locks. None can be mounted here, so flock answers as they do."""

import errno
import json
import os
from pathlib import Path

import pytest

from analysis.loading.folder import Folder
from harness.commands.doctor.destination import check_folder
from harness.storage import lock


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_job_that_is_queued_again_gets_its_folder_back(toy, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr("fcntl.flock", refuse)
    assert "locked with a lease" in check_folder("new/out").text and not Path("new").exists()
    with lock.locked(Folder.at("out")):
        assert f"process {os.getpid()}" in toy().err

    # What a driver leaves that is killed on another node.
    Path("out/.lock").write_text("1\nfar\n")
    Path("out/locks/killed.json").write_text(json.dumps({"host": "far", "machine": "x", "pid": 1}))
    assert "process 1 on far" in toy().err
    monkeypatch.setattr("time.sleep", lambda seconds: os.utime("out/locks/killed.json", (0, 0)))
    outcome = toy("--patience 600")
    assert (outcome.status, "waiting up to 600 s" in outcome.err) == (0, True)
    assert not list(Path("out/locks").iterdir())
