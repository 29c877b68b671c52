"""Settings that keep every test on this machine, on one thread, and repeatable."""

import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

from harness.scheduling.local_ray import BEFORE_IMPORT

os.environ.update(BEFORE_IMPORT, AWS_EC2_METADATA_DISABLED="true")
os.environ["RAY_ENABLE_AUTO_CONNECT"] = "0"  # or a stray call would start Ray with its defaults
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.pop("RAY_ADDRESS", None)

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


@pytest.fixture(scope="session")
def emulated_gpus(tmp_path_factory):
    """Gives the environment of a host with these cards. torch loads the device as it would a vendor's."""
    folder = tmp_path_factory.mktemp("emulated")
    shutil.copy(Path(__file__).parent / "devices/emulated.py", folder)
    (folder / "emulated-1.dist-info").mkdir()
    (folder / "emulated-1.dist-info/METADATA").write_text("Name: emulated\nVersion: 1\n")
    (folder / "emulated-1.dist-info/entry_points.txt").write_text("[torch.backends]\nemu = emulated:install\n")
    path = os.pathsep.join(filter(None, (str(folder), os.environ.get("PYTHONPATH"))))

    def environment(cards, broken=""):
        return {"PYTHONPATH": path, "JPOBENCH_DEVICE": "emu", "CUDA_VISIBLE_DEVICES": cards, "EMU_BROKEN": broken}

    return environment
