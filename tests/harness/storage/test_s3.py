"""A result folder on an S3 server on loopback."""

import json
import logging
import time
import uuid
from pathlib import Path

import pandas as pd
import pytest
from moto.server import ThreadedMotoServer
from pyarrow import fs

import analysis
from analysis.loading.folder import Folder
from harness.commands.doctor.destination import check_folder
from harness.errors import InputError
from harness.storage import files, lock

SECRET = "not-for-anyone"


@pytest.fixture(scope="module")
def server():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    moto = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    moto.start()
    query = f"region=us-east-1&scheme=http&endpoint_override=127.0.0.1:{moto.get_host_and_port()[1]}"
    filesystem, _ = fs.FileSystem.from_uri(f"s3://key:{SECRET}@bucket?{query}&allow_bucket_creation=true")
    filesystem.create_dir("bucket")
    yield query
    moto.stop()


@pytest.fixture
def uri(server):
    return f"s3://key:{SECRET}@bucket/{uuid.uuid4().hex}?{server}"


def test_a_sweep_runs_resumes_and_is_read_there(toy, cli, uri, same_losses):
    outcomes = [
        toy("--out", uri),
        toy("--set guess.scale=2 --out", uri),
        toy("--set guess.scale=2 --out", uri),
    ]
    assert "Stale: 4 cells" in outcomes[1].err
    assert "nothing to do" in outcomes[2].err
    outcomes += [cli("status", uri), cli("verify", uri), cli("merge --out copy", uri)]
    assert [outcome.status for outcome in outcomes] == [0] * 6
    toy("--set guess.scale=2")
    same_losses("copy", "out")
    folder = Folder.at(uri)
    assert len(pd.read_parquet(folder.path("examples"), filesystem=folder.filesystem)) == 10
    assert len(analysis.load(uri).portraits)
    records = [path.read_text() for path in Path("copy/runs").iterdir()]
    assert not any(SECRET in text for text in (*records, *(o.out + o.err for o in outcomes)))


def test_a_large_file_is_fetched_with_one_request(uri, caplog):
    folder, data = Folder.at(uri), bytes(3 * 2**20)
    files.write(folder, "large", data)
    with caplog.at_level(logging.INFO, "werkzeug"):
        assert folder.read("large") == data
    assert caplog.text.count("GET ") == 1
    assert check_folder(uri).verdict == "ok" and check_folder(uri.replace("@bucket", "@absent")).verdict == "FAIL"


def test_a_missing_bucket_is_bad_input(toy, uri):
    outcome = toy("--out", uri.replace("@bucket", "@absent"))
    assert outcome.status == 2
    assert SECRET not in outcome.err


def test_a_second_driver_is_refused_until_the_first_is_killed(spawn, toy, uri, tmp_path, starts):
    (tmp_path / "hold").touch()
    process = spawn(f"run --plugin toys.py --problems line --methods watched --sizes 2,3 --serial --out {uri}")
    process.until(lambda: "watched 2" in starts())
    refused = toy("--out", uri, methods="watched")
    assert refused.status == 2
    assert f"process {process.popen.pid}" in refused.err
    process.popen.kill()
    process.wait()
    (tmp_path / "hold").unlink()
    assert "2 done, 2 to compute" in toy("--out", uri, methods="watched").err


def test_the_lease_of_another_machine_counts_until_it_runs_out(uri, monkeypatch):
    folder = Folder.at(uri)
    files.write(folder, "locks/other.json", json.dumps({"host": "far", "machine": "x", "pid": 1}).encode())
    with pytest.raises(InputError, match="process 1 on far"), lock.locked(folder):
        pass
    monkeypatch.setattr(lock, "LEASE_SECONDS", 1)
    time.sleep(1.1)
    with lock.locked(folder):
        (mine,) = folder.files("locks", ".json")
        assert mine != "other.json"
        written = folder.filesystem.get_file_info(folder.path(f"locks/{mine}")).mtime
        for _ in range(300):
            time.sleep(0.1)
            if folder.filesystem.get_file_info(folder.path(f"locks/{mine}")).mtime > written:
                break
        else:
            pytest.fail("the lease was never renewed")
    assert not folder.files("locks", ".json")
